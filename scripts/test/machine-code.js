// Reads what matters for speed out of a cubin's disassembly.
const { execFileSync } = require('node:child_process');
const { delimiter, join } = require('node:path');
const { checkers } = require('../build/cuda-toolkit.js');

/**
 * @typedef {{ address: number, opcode: string, operands: string }} Instruction
 * @typedef {{ instructions: number, mmas: string[] }} Loop
 * @typedef {{ name: string, registers: number, localBytes: number, floatAtomics: number, loop?: Loop }} Kernel
 */

const isMma = (/** @type {Instruction} */ { opcode }) => /^[A-Z]MMA\./.test(opcode);

/**
 * The outermost loop around the first MMA that is in any loop.
 * @param {Instruction[]} code
 * @returns {Loop | undefined}
 */
function mainLoop(code) {
  const branches = code
    .filter(({ opcode }) => opcode.startsWith('BRA'))
    .map((branch) => ({ ...branch, target: Number(/0x[\da-f]+$/.exec(branch.operands)?.[0]) }));
  // Code for a diverged warp comes last and jumps back, which is no loop.
  const end = Math.min(...branches.filter(({ opcode }) => opcode.startsWith('BRA.DIV')).map(({ target }) => target));
  const loops = branches
    .filter(({ address, target }) => target < address && address < end)
    .map(({ address, target }) => ({ first: target, last: address }));
  for (const { address } of code.filter(isMma)) {
    const around = loops.filter(({ first, last }) => first <= address && address <= last);
    if (around.length === 0) continue;
    const [first, last] = [Math.min(...around.map((loop) => loop.first)), Math.max(...around.map((loop) => loop.last))];
    const body = code.filter((each) => first <= each.address && each.address <= last);
    return {
      // ptxas pads waits with NOPs, which do no work.
      instructions: body.filter(({ opcode }) => opcode !== 'NOP').length,
      mmas: body.filter(isMma).map(({ opcode }) => opcode),
    };
  }
  return undefined;
}

/**
 * @param {string} cubin
 * @returns {Kernel[]}
 */
function readKernels(cubin) {
  const { tools } = checkers();
  const env = { ...process.env, PATH: `${tools}${delimiter}${process.env.PATH}` };
  const dump = (/** @type {string} */ flag) =>
    execFileSync(join(tools, 'cuobjdump'), [flag, cubin], { env, encoding: 'utf8', maxBuffer: 1 << 28 });
  const usage = new Map(
    [...dump('-res-usage').matchAll(/Function (\w+):\s+REG:(\d+) STACK:(\d+) SHARED:\d+ LOCAL:(\d+)/g)].map(
      ([, name, registers, stack, local]) => [
        name,
        { registers: Number(registers), localBytes: Number(stack) + Number(local) },
      ],
    ),
  );
  return dump('-sass')
    .split('Function : ')
    .slice(1)
    .map((text) => {
      const name = text.slice(0, text.indexOf('\n')).trim();
      const code = [...text.matchAll(/\/\*([\da-f]{4,})\*\/\s+(?:@!?U?P\w+ )?([\w.]+) ?([^;]*?) ?;/g)].map(
        ([, address, opcode = '', operands = '']) => ({ address: Number(`0x${address}`), opcode, operands }),
      );
      const resources = usage.get(name);
      if (resources === undefined || code.length === 0) throw new Error(`cannot read ${name} in ${cubin}`);
      const floatAtomics = code.filter(({ opcode }) => /^(ATOM|RED)\w*\..*F(16|32|64)/.test(opcode)).length;
      return { name, ...resources, floatAtomics, loop: mainLoop(code) };
    });
}

module.exports = { readKernels };

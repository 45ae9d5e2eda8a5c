/** Capitals and digits, five dots by seven. */

export const GLYPH_HEIGHT = 7;
/** With the gap after it. */
export const GLYPH_WIDTH = 6;

/** Each is a character, and then its rows from the top as digits in base 32. */
const GLYPHS = new Map(
  `Aehhvhhh Buhhuhhu Cehggghe Duhhhhhu Evgguggv Fvgguggg Gehgnhhf Hhhhvhhh Ie44444e J72222ic Khikokih Lggggggv Mhrllhhh
   Nhhpljhh Oehhhhhe Puhhuggg Qehhhlid Ruhhukih Sfgge11u Tv444444 Uhhhhhhe Vhhhhha4 Whhhllla Xhha4ahh Yhha4444 Zv1248gv
   0ehjlphe 14c4444e 2eh1248v 3u11e11u 426aiv22 5vgu11he 668guhhe 7v124888 8ehhehhe 9ehhf12c
   -000e000 +044v440 .00000cc ,0000c48`
    .split(/\s+/)
    .map((glyph) => [glyph[0], Array.from(glyph.slice(1), (digit) => Number.parseInt(digit, 32))]),
);

/** The dots of a line of text. Unknown characters are blank. */
export function* dotsOf(text: string): Generator<[x: number, y: number]> {
  for (const [position, character] of [...text.toUpperCase()].entries()) {
    for (const [y, row] of GLYPHS.get(character)?.entries() ?? []) {
      for (let x = 0; x < 5; x++) if (row & (16 >> x)) yield [position * GLYPH_WIDTH + x, y];
    }
  }
}

/** Whether one process stays level, and keeps its streams apart, under a long mix of chats, embeddings and aborts. */
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { monitorEventLoopDelay } from 'node:perf_hooks';
import { table } from '../../dist/cli/terminal.js';
import { Random } from '../../dist/core/random.js';
import { type ChatMessage, Encoder, type GenerateOptions, LanguageModel } from '../../dist/index.js';
import { ourFile, SMOLLM2 } from './language.js';
import { Scratch } from './scratch.js';

const MINUTES = 5;
const CLIENTS = 12;
const CHATS = 48;
/** So small that the chats' pages are always being taken back. */
const CACHE_BYTES = 64 << 20;

/** A request, with what it gives alone. */
interface Chat {
  content: string;
  messages: ChatMessage[];
  options: GenerateOptions;
  vector: string;
  answer: string;
}

export interface ChatMinute {
  answers: number;
  embeddings: number;
  /** Aborted, or left in the middle. */
  abandoned: number;
  /** They failed, or differ from what the same request gives alone. */
  wrong: number;
  loopDelayMs: number;
  memoryBytes: number;
}

export async function chatSoak(folder?: string): Promise<ChatMinute[]> {
  using scratch = new Scratch(folder);
  using model = await LanguageModel.load(await ourFile('SmolLM2', scratch, SMOLLM2), { cacheBytes: CACHE_BYTES });
  using encoder = await Encoder.load('hf:sentence-transformers/all-MiniLM-L6-v2');
  await encoder.quantize({ activationBits: 8 });
  const words = readFileSync(join(__dirname, '../../LICENSE'), 'utf8').trim().split(/\s+/);
  const random = new Random(1);
  const chats: Chat[] = [];
  for (let seed = 0; seed < CHATS; seed++) {
    const content = words.slice(20 * seed, 20 * seed + 5 * 2 ** (seed % 7)).join(' ');
    const messages: ChatMessage[] = [{ role: 'user', content: `${content}\n\nExplain this.` }];
    const options = { seed, temperature: 0.8, topP: 0.95, maxTokens: 8 + (random.uint32() % 48) };
    const vector = (await encoder.embed([content], { truncate: true })).data.join();
    chats.push({ content, messages, options, vector, answer: await model.generate(messages, options) });
  }

  const delay = monitorEventLoopDelay({ resolution: 1 });
  const minutes: ChatMinute[] = [];
  let counts = { answers: 0, embeddings: 0, abandoned: 0, wrong: 0 };
  const request = async ({ content, messages, options, vector, answer }: Chat): Promise<keyof typeof counts> => {
    const kind = random.uint32() % 10;
    if (kind < 2)
      return (await encoder.embed([content], { truncate: true })).data.join() === vector ? 'embeddings' : 'wrong';
    const signal = kind === 2 ? AbortSignal.timeout(random.uint32() % 1000) : undefined;
    let text = '';
    try {
      for await (const piece of model.stream(messages, { ...options, signal })) {
        text += piece;
        if (kind === 3) return answer.startsWith(text) ? 'abandoned' : 'wrong';
      }
    } catch {
      return signal?.aborted && answer.startsWith(text) ? 'abandoned' : 'wrong';
    }
    return text === answer ? 'answers' : 'wrong';
  };
  const client = async (): Promise<void> => {
    while (minutes.length < MINUTES) {
      const outcome = await request(chats[random.uint32() % CHATS] as Chat);
      (minutes.length < MINUTES ? counts : (minutes.at(-1) as ChatMinute))[outcome]++;
    }
  };
  delay.enable();
  const timer = setInterval(() => {
    if (minutes.length < MINUTES)
      minutes.push({ ...counts, loopDelayMs: delay.percentile(99) / 1e6, memoryBytes: process.memoryUsage.rss() });
    counts = { answers: 0, embeddings: 0, abandoned: 0, wrong: 0 };
    delay.reset();
  }, 60_000);
  await Promise.all(Array.from({ length: CLIENTS }, client));
  clearInterval(timer);
  delay.disable();
  return minutes;
}

export function describeChatSoak(minutes: ChatMinute[]): string[] {
  const count = (name: keyof ChatMinute) => [name, 'right', (minute: ChatMinute) => String(minute[name])] as const;
  return table(minutes, [
    ['minute', 'right', (minute) => String(minutes.indexOf(minute) + 1)],
    ...(['answers', 'embeddings', 'abandoned', 'wrong'] as const).map(count),
    ['loop delay, ms', 'right', ({ loopDelayMs }) => loopDelayMs.toFixed(1)],
    ['memory, MB', 'right', ({ memoryBytes }) => (memoryBytes / 1e6).toFixed(0)],
  ]);
}

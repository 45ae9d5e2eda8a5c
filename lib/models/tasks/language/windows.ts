/** Windows spread evenly over the text, so that a long text counts whole. */
export function calibrationWindows(ids: readonly number[], tokens: number, contextLength: number): number[][] {
  const total = Math.min(tokens, ids.length);
  const count = Math.ceil(total / contextLength);
  const gap = (ids.length - total) / count;
  return Array.from({ length: count }, (_, index) => {
    const start = index * contextLength + Math.floor(index * gap);
    return ids.slice(start, start + Math.min(contextLength, total - index * contextLength));
  });
}

/**
 * Yields `prepare(item)` for each item, in order, with up to `width` under way or in the consumer's hands. `lane` is
 * below `width` and unique among those, so it can pick a buffer. Nothing is still running when it ends.
 */
export async function* prepareAhead<T, R>(
  items: Iterable<T> | AsyncIterable<T>,
  width: number,
  prepare: (item: T, lane: number) => Promise<R>,
): AsyncGenerator<R> {
  const pending: Promise<R>[] = [];
  let started = 0;
  try {
    for await (const item of items) {
      const result = prepare(item, started++ % width);
      // Reported in its turn.
      result.catch(() => {});
      if (pending.push(result) === width) yield pending.shift() as Promise<R>;
    }
    while (pending.length > 0) yield pending.shift() as Promise<R>;
  } finally {
    await Promise.allSettled(pending);
  }
}

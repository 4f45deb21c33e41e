const WINDOW_MS = 10_000;
const MAX_IN_WINDOW = 10;

/** Passes messages on, but not so many or so often that a client could flood the log. */
export function throttled(onNotice?: (message: string) => void): (message: string) => void {
  const recent = new Set<string>();
  return (message) => {
    if (recent.has(message) || recent.size >= MAX_IN_WINDOW) return;
    recent.add(message);
    setTimeout(() => recent.delete(message), WINDOW_MS).unref();
    onNotice?.(message);
  };
}

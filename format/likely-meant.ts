/** Whether one letter is missing, extra or wrong, or two are swapped. */
function isSlipFor(typed: string, name: string): boolean {
  let at = 0;
  while (at < name.length && typed[at] === name[at]) at++;
  const [a, b] = [typed.slice(at), name.slice(at)];
  return a.slice(1) === b || a === b.slice(1) || a.slice(1) === b.slice(1) || a === b[1] + b[0] + b.slice(2);
}

/** The name that was probably meant: `list` for `repo list`, `chekc` for `check`, `backing-ch` for `backing-chain`. */
export function likelyMeant(typed: string, names: readonly string[]): string | undefined {
  const last = (name: string): string => name.slice(name.indexOf(" ") + 1);
  const word = last(typed);
  return (
    names.find((name) => last(name) === word) ??
    names.find((name) => word.length > 2 && (last(name).startsWith(word) || isSlipFor(word, last(name))))
  );
}

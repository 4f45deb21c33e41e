/** Maps each command, and each of its flags, to what a script may rely on. `load` gives a command by its name. */
export async function describeFlags(names, load) {
  const [facts, needs] = [{}, {}];
  for (const name of names) {
    const { flags, operands, errorExitCode = 1 } = await load(name);
    const counts = [0, 1, 2, 3, 4].filter((count) => count >= operands[0] && count <= operands[1]);
    facts[name] = [...counts.map((count) => `operands:${count}`), `errors:${errorExitCode}`];
    needs[name] = Object.keys(flags).filter((key) => flags[key].demandOption);
    for (const [key, flag] of Object.entries(flags)) {
      const names = [key, flag.alias ?? []].flat().map((each) => `${each.length > 1 ? "--" : "-"}${each}`);
      const kind = flag.type === "boolean" ? "" : flag.array ? "=..." : "=";
      facts[name].push(
        ...names.map((each) => each + kind),
        ...(flag.choices ?? []).map((choice) => `--${key}=${choice}`),
      );
      if (flag.default !== undefined) facts[name].push(`--${key}:${flag.default}`);
    }
  }
  return { facts, needs };
}

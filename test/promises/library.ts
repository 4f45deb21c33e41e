// What a user's program can name in the package, read from its types.
import { readFileSync } from "node:fs";
import { join } from "node:path";
import ts from "typescript";

const isOurs = (symbol) =>
  symbol?.declarations?.some((node) => !node.getSourceFile().fileName.includes("node_modules"));
const isPublic = (symbol) =>
  isOurs(symbol) &&
  !/^(#|__[#@])/.test(symbol.name) &&
  !symbol.getJsDocTags().some(({ name }) => name === "internal") &&
  !symbol.declarations.some(
    (node) => ts.getCombinedModifierFlags(node) & ts.ModifierFlags.NonPublicAccessibilityModifier,
  );

/**
 * Maps a place, such as `svd convert(2)` for the third argument, to the kinds of value and the keys that it has. A key
 * ends in `?` if a caller may leave it out, and in `!` if a caller can count on it. `needs` has the keys and the
 * arguments that a caller must give. With `brief`, a type is described only at the first place that has it.
 */
export function describeLibrary(root, { brief = false } = {}) {
  const { name, exports } = JSON.parse(readFileSync(join(root, "package.json"), "utf8"));
  const entries = Object.entries(exports).map(([path, { types }]) => [
    join(name, path),
    join(root, types.replace("dist/types/", "").replace(".d.ts", ".ts")),
  ]);
  const { config } = ts.readConfigFile(join(root, "tsconfig.json"), ts.sys.readFile);
  const { options } = ts.convertCompilerOptionsFromJson(config.compilerOptions, root);
  const program = ts.createProgram(
    entries.map(([, file]) => file),
    { ...options, typeRoots: [join(root, "node_modules/@types")] },
  );
  const checker = program.getTypeChecker();
  const [facts, needs] = [{}, {}];
  const add = (to, place, ...words) => {
    to[place] = [...new Set([...(to[place] ?? []), ...words])];
  };
  const described = new Map([true, false].map((isInput) => [isInput, new Set()]));

  const membersOf = (type) =>
    (type.isUnion() ? type.types : [type]).filter((each) => !(each.flags & ts.TypeFlags.Undefined));
  const isContainer = (type) => /^(Promise|(Readonly)?Array|Async(Iterable|Generator))$/.test(type.symbol?.name);
  const unwrap = (type) =>
    membersOf(type).flatMap((each) => (isContainer(each) ? unwrap(checker.getTypeArguments(each)[0]) : [each]));
  const hasParts = (type) => type.getCallSignatures().length > 0 || type.getProperties().some(isPublic);

  function describeCall(place, signature, isInput, path) {
    for (const [i, parameter] of signature.parameters.entries()) {
      const isOptional = checker.isOptionalParameter(parameter.valueDeclaration);
      if (!isInput) add(needs, place, ...(isOptional ? [] : [`(${i})`]));
      describe(`${place}(${i})`, checker.getTypeOfSymbol(parameter), !isInput, path);
    }
    describe(`${place}()`, signature.getReturnType(), isInput, path);
  }

  function describeKeys(place, objects, isInput, path) {
    const keys = objects.flatMap((object) => object.getProperties().filter(isPublic));
    const isRequired = (key) =>
      objects.every((object) => object.getProperty(key) && !(object.getProperty(key).flags & ts.SymbolFlags.Optional));
    if (isInput) add(needs, place, ...keys.map(({ name }) => name).filter(isRequired));
    for (const key of keys) {
      const mark = isInput ? (isRequired(key.name) ? "" : "?") : isRequired(key.name) ? "!" : "";
      add(facts, place, ...(brief ? [] : [key.name]), key.name + mark);
      const type = checker.getTypeOfSymbol(key);
      for (const kind of kindsOf(type)) add(facts, place, `${key.name}:${kind}`);
      describeParts(`${place}.${key.name}`, type, isInput, path);
    }
  }

  function kindsOf(type) {
    const kindOf = (each) =>
      each.flags & ts.TypeFlags.BooleanLike ? "boolean" : (each.value ?? each.intrinsicName ?? each.symbol?.name);
    return unwrap(type)
      .filter((each) => !hasParts(each))
      .map(kindOf)
      .filter((kind) => kind !== undefined && !/^(__|void$)/.test(kind));
  }

  function describeParts(place, type, isInput, path) {
    const seen = described.get(isInput);
    const objects = unwrap(type).filter(hasParts);
    if (objects.every((object) => (brief ? seen.has(object) : path.includes(object)))) return;
    for (const object of objects) seen.add(object);
    const deeper = [...path, ...objects];
    for (const call of objects.flatMap((object) => object.getCallSignatures()))
      describeCall(place, call, isInput, deeper);
    describeKeys(place, objects, isInput, deeper);
  }

  function describe(place, type, isInput, path) {
    for (const kind of kindsOf(type)) add(facts, place, `:${kind}`);
    describeParts(place, type, isInput, path);
  }

  for (const [entry, file] of entries) {
    for (const alias of checker.getExportsOfModule(checker.getSymbolAtLocation(program.getSourceFile(file)))) {
      const symbol = alias.flags & ts.SymbolFlags.Alias ? checker.getAliasedSymbol(alias) : alias;
      const isValue = symbol.flags & ts.SymbolFlags.Value && !alias.declarations.some(ts.isTypeOnlyExportDeclaration);
      add(facts, `${entry} ${isValue ? "values" : "types"}`, alias.name);
      if (!isValue) continue;
      const [place, type] = [`${entry} ${alias.name}`, checker.getTypeOfSymbol(symbol)];
      for (const signature of type.getConstructSignatures()) describeCall(place, signature, false, []);
      describe(place, type, false, []);
    }
  }
  return { facts, needs };
}

/** Ranges that neither overlap nor touch, as their ascending bounds: start, end, start, end. */
export type RangeSet = number[];

/** The range must not start before the last one does. */
export function addRange(set: RangeSet, start: number, end: number): void {
  if (set.length > 0 && start <= set[set.length - 1]) set[set.length - 1] = Math.max(end, set[set.length - 1]);
  else set.push(start, end);
}

function combine(a: RangeSet, b: RangeSet, keeps: (inA: boolean, inB: boolean) => boolean): RangeSet {
  const result: RangeSet = [];
  for (let i = 0, j = 0; i < a.length || j < b.length; ) {
    const bound = j === b.length || (i < a.length && a[i] < b[j]) ? a[i] : b[j];
    while (i < a.length && a[i] === bound) i++;
    while (j < b.length && b[j] === bound) j++;
    if (keeps(i % 2 === 1, j % 2 === 1) !== (result.length % 2 === 1)) result.push(bound);
  }
  return result;
}

export function unite(a: RangeSet, b: RangeSet): RangeSet {
  return a.length === 0 ? b : combine(a, b, (inA, inB) => inA || inB);
}

export function without(a: RangeSet, b: RangeSet): RangeSet {
  return combine(a, b, (inA, inB) => inA && !inB);
}

export function commonBytes(a: RangeSet, b: RangeSet): number {
  return combine(a, b, (inA, inB) => inA && inB).reduce((sum, bound, i) => (i % 2 ? sum + bound : sum - bound), 0);
}

/** Closes the narrowest gaps, until at most `most` ranges are left. */
export function coarsen(set: RangeSet, most: number): RangeSet {
  let result = set;
  for (let gap = 1; result.length > 2 * most; gap *= 2) {
    const [finer, coarser]: RangeSet[] = [result, []];
    for (let i = 0; i < finer.length; i += 2) {
      if (i > 0 && finer[i] - finer[i - 1] <= gap) coarser[coarser.length - 1] = finer[i + 1];
      else coarser.push(finer[i], finer[i + 1]);
    }
    result = coarser;
  }
  return result;
}

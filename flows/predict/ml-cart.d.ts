// The part of the package that is used. It ships no types.
declare module "ml-cart" {
  export class DecisionTreeClassifier {
    constructor(options: { minNumSamples: number; maxDepth: number; gainThreshold: number });
    /** Labels are small whole numbers. */
    train(rows: number[][], labels: number[]): void;
    /** Gives one row: the share of each label in the leaf. */
    root: { classify(row: number[]): { getRow(index: 0): number[] } };
  }
}

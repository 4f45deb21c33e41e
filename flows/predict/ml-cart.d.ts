// The part of the package that is used. It ships no types.
declare module "ml-cart" {
  export class DecisionTreeClassifier {
    constructor(options: { minNumSamples: number; maxDepth: number; gainThreshold: number });
    /** Labels are small whole numbers. */
    train(rows: number[][], labels: number[]): void;
    predict(rows: number[][]): number[];
  }
}

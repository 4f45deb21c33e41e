import fc from "fast-check";

// SVD_SEED=N explores other cases than the ones that CI runs.
fc.configureGlobal({ seed: Number(process.env.SVD_SEED ?? 1) });

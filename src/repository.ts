export type { GetOptions, Store, StoredObject } from "../repository/store/store.js";

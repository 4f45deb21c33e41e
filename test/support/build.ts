import { execFileSync } from "node:child_process";

export default function buildTheCli() {
  execFileSync(process.execPath, ["scripts/build.js"], { stdio: "inherit" });
}

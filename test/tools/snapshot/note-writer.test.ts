import { readFileSync, rmSync, symlinkSync, writeFileSync } from "node:fs";
import { expect, test } from "vitest";
import { giveWay, inBriefTurns } from "../../../driver/host/event-loop.js";
import { noteSnapshot } from "../../../tools/snapshot/note-writer.js";
import { notePath } from "../../../tools/snapshot/top-note.js";
import { scratch } from "../../support/scratch.js";

test("a link that takes a note's place between two turns is not followed", async () => {
  for (let turns = 0; turns < 12; turns++) {
    const at = scratch();
    const note = notePath(at("frozen"));
    for (const path of [at("frozen"), at("other"), note]) writeFileSync(path, "old");
    const swap = async () => {
      for (let turn = 0; turn < turns; turn++) await giveWay();
      rmSync(note);
      symlinkSync(at("other"), note);
    };
    const refused = (error) => expect(error.code).toBe("EXISTS");
    await inBriefTurns(() => Promise.all([noteSnapshot(at("frozen"), at("next")).catch(refused), swap()]));
    expect(readFileSync(at("other"), "utf8")).toBe("old");
  }
});

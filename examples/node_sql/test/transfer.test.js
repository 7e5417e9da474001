import assert from "node:assert/strict";
import { test } from "node:test";
import pg from "pg";

// Node runs the files side by side, so each takes a database of its own.
const db = new pg.Pool({ connectionString: process.env.TESTDB_URL_1, allowExitOnIdle: true });

test("a transfer moves money", async () => {
  await db.query("INSERT INTO accounts VALUES ('cash', 10), ('bank', 0)");
  await db.query("CALL transfer('cash', 'bank', 4)");
  const { rows } = await db.query("SELECT balance FROM accounts ORDER BY name");
  assert.deepEqual(rows, [{ balance: 4 }, { balance: 6 }]);
});

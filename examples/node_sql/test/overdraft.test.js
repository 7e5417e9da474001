import assert from "node:assert/strict";
import { test } from "node:test";
import pg from "pg";

const db = new pg.Pool({ connectionString: process.env.TESTDB_URL_2, allowExitOnIdle: true });

test("an account cannot be overdrawn", async () => {
  await db.query("INSERT INTO accounts VALUES ('cash', 10), ('bank', 0)");
  await assert.rejects(db.query("CALL transfer('cash', 'bank', 11)"), /check constraint/);
});

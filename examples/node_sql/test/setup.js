import { beforeEach } from "vitest";

// Each worker has a database of its own.
const worker = process.env.VITEST_POOL_ID;
process.env.DATABASE_URL = process.env[`TESTDB_URL_${worker}`];

export async function reset(action = "") {
  const url = process.env[`TESTDB_RESET_URL_${worker}`] + action;
  const response = await fetch(url, { method: "POST" });
  const answer = await response.text();
  if (!response.ok) throw new Error(answer);
}

beforeEach(() => reset());

import { afterAll, beforeAll, expect, test } from "vitest";
import { balances, open, transfer } from "../ledger.js";
import { reset } from "./setup.js";

// These two accounts are a layer: every test in this file starts with them.
beforeAll(async () => {
  await reset();
  await open("cash", 10);
  await open("bank", 0);
  await reset("/hold");
});
afterAll(() => reset("/release"));

test.each([4, 10])("a transfer moves %i", async (amount) => {
  await transfer("cash", "bank", amount);
  expect(await balances()).toEqual({ bank: amount, cash: 10 - amount });
});

test("an account cannot be overdrawn", async () => {
  await expect(transfer("cash", "bank", 11)).rejects.toThrow(/check constraint/);
});

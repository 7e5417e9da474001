import { expect, test } from "vitest";
import { balances, open } from "../ledger.js";

test.each([0, 5])("an account opens with %i, in an empty ledger", async (balance) => {
  await open("cash", balance);
  expect(await balances()).toEqual({ cash: balance });
});

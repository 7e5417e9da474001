import { expect, test } from "@playwright/test";
import { open, pool } from "../ledger.js";

test.beforeEach(async () => {
  const response = await fetch(process.env.TESTDB_RESET_URL, { method: "POST" });
  expect(response.ok, await response.text()).toBe(true);
});
test.afterAll(() => pool.end());

for (const cash of [10, 4]) {
  test(`saving takes 4 from ${cash} in cash`, async ({ page }) => {
    await open("cash", cash);
    await open("bank", 0);
    await page.goto("/");
    await page.getByRole("button").click();
    await expect(page.getByText(`Cash ${cash - 4}, bank 4`)).toBeVisible();
  });
}

// Clicks through every action of a dashboard that browser.rs has filled.

const assert = require("node:assert/strict");
const drive = require("./driver.cjs");

const markup = process.argv[4];

drive(async (page, origin, { row, see, open, press, act, list }) => {
  await page.goto(`${origin}/view?token=secret`);
  await see("the bank is closed");
  await see("Read-only");
  assert.equal(await page.getByRole("button").count(), 0);

  await page.goto(`${origin}/ops/ferrybox?token=secret`);
  assert.ok(!page.url().includes("secret"));
  const retry = row("1 behind it").getByRole("button", { name: "Retry now" });
  await retry.focus();
  await page.waitForResponse(/api\/status/);
  await page.waitForResponse(/api\/status/);
  await page.keyboard.press("Enter");
  await row("1 behind it").waitFor({ state: "detached" });

  await list("waiting");
  await act(row(/acme\s*b/), "Mark handled", "Marked as handled: 1 message", "Mark handled");
  await row(/acme\s*b/).waitFor({ state: "detached" });
  await press(row("shop.stuck"), "Discard");
  await page.getByRole("dialog").waitFor();
  await page.keyboard.press("Escape");
  await act(page, "Discard (all that match)", "Discarded 1 message", "Discard");
  await see("No waiting messages");
  await list("scheduled");
  await act(row(/acme\s*x/), "Send now", "1 message");
  await act(row(/acme\s*y/), "Cancel message", "1 message", "Cancel message");
  await see("No scheduled messages");
  await list("unrouted");
  await act(row("other.unrouted"), "Replay", "Replayed 1 message");
  await page.getByLabel("Tenant").fill("nobody");
  await press(page, "Apply");
  await see("No unrouted message matches");

  await open("Dead letters");
  await act(row("shop.two"), "Replay", "Replayed 2 messages", "Replay");
  await act(row("shop.three"), "Discard", "Discarded 1 message", "Discard");
  await act(row("shop.one"), "Mark handled", "1 message", "Mark handled");
  await row("shop.<i").getByRole("link", { name: "1 message" }).click();
  await page.getByRole("link", { name: "shop.<i", exact: true }).click();
  await see('"big": 18446744073709551615');
  await see('"odd": 9007199254740993');
  assert.equal(await page.locator("main img, main b, main i").count(), 0);
  assert.ok((await page.locator("main").innerText()).split(markup).length > 4);
  await act(row("dead"), "Replay", "Replayed 1 message");
  await row("processed").waitFor();
  await open("Dead letters");
  await see("No dead letters");
  await page.getByLabel("Subscription with no inbox").fill("bare");
  await press(page, "Look on the broker");
  await row("shop.buried").waitFor();
  await act(page, "Replay these", "Replayed 1 message", "Replay");
  await see("None on the broker");

  await open("Subscriptions");
  await act(row("picky"), "Pause", "Paused picky");
  await act(row("picky"), "Resume", "Resumed picky");
  await act(row("gone"), "Retire", "Retired gone", "Retire");

  await open("Schedules");
  await act(row("yearly"), "Run now", "Triggered yearly");
  await row("yearly").getByRole("link").first().waitFor();
  await act(row("yearly"), "Pause", "Paused yearly");
  await act(row("yearly"), "Resume", "Resumed yearly");
  await press(row("yearly"), "Edit");
  const dialog = page.getByRole("dialog");
  await dialog.getByLabel("Cron expression").fill("0 0 30 2 *");
  await dialog.getByText("never comes").waitFor();
  await dialog.getByLabel("Cron expression").fill("15 6 1 7 *");
  await dialog.getByText("-07-01 06:15:00+00:00").first().waitFor();
  await dialog.getByText("At 06:15").waitFor();
  await act(dialog, "Save", "Changed yearly");
  await row("15 6 1 7 *").getByText("edited").waitFor();
  await act(page, "Freeze all", "frozen", "Freeze");
  await page.getByRole("button", { name: "Thaw all" }).waitFor();

  await page.setViewportSize({ width: 360, height: 700 });
  for (const name of ["Overview", "Subscriptions", "Messages", "Dead letters", "Log", "Schedules"]) {
    await open(name);
    await page.locator(".live .card").first().waitFor();
    assert.ok(await page.evaluate(() => document.documentElement.scrollWidth <= innerWidth), `${name} is too wide`);
  }
  await act(row("yearly"), "Delete", "Deleted yearly", "Delete");
  await act(page, "Thaw all", "run again");
  await see("No schedules");
});

// Goes from an alert to the mend, in a shop that browser.rs has broken.

const assert = require("node:assert/strict");
const { readFile } = require("node:fs/promises");
const drive = require("./driver.cjs");

drive(async (page, origin, { row, see, open, press, act }) => {
  const dialog = page.getByRole("dialog");
  const rows = page.locator("tbody tr");
  const failMore = (count) => page.request.post(`${origin}/fail/${count}`, { timeout: 0 }); // browser.rs gives up by itself
  const search = async (text) => {
    await page.getByLabel("Search every state").fill(text);
    await page.keyboard.press("Enter");
    await page.getByRole("heading", { name: `Search: ${text}` }).waitFor();
  };
  const refreshes = async (route) => {
    for (let count = 0; count < 3; count++) await page.waitForResponse(route);
  };

  // The alert, the database's name, and charts that do not take silence for zero.
  await page.goto(`${origin}/?token=a+b`);
  await see("No instance of audit is running");
  await see("test.sqlite");
  await page.locator("figure", { hasText: "Consumer lag" }).getByText(/messages|no figure/).waitFor();
  await page.getByRole("link", { name: "1 day" }).click();
  await page.waitForResponse(/history\?minutes=1440/);
  await open("Subscriptions");
  await row("audit").getByText("not running").waitFor();
  await row("charge").getByText("failed", { exact: false }).first().waitFor();
  await row("charge").getByRole("link", { name: "14", exact: true }).waitFor();
  await open("Schedules");
  await row("weekly").getByText("At 09:00, on Tuesday.").waitFor();
  await row("weekly").getByText("Quartz").waitFor();
  await row("weekly").getByText("1 instance").waitFor();

  // One search, why each waits, and the timeline.
  await search("4111-secret");
  await see("No message matches");
  await search("initech");
  await row("behind").getByText("stuck\\u202e").waitFor();
  await row(/due in .*, at \d{4}-/).getByRole("link", { name: "shop.placed" }).click();
  await row("#1").getByText("the bank is closed").waitFor();
  await search("no address");
  await rows.first().getByRole("link", { name: "shop.ship" }).click();
  await page.getByRole("link", { name: "Timeline" }).click();
  await page.locator(".tree .tree li", { hasText: "shop.ship" }).getByText("no address").waitFor();
  await page.locator(".tree .tree li", { hasText: "shop.review" }).getByText("due in").waitFor();

  // Edit and replay.
  await page.getByRole("link", { name: "shop.ship" }).click();
  await press(row("dead"), "Edit and replay");
  const payload = await dialog.getByLabel("Payload").inputValue();
  assert.ok(payload.includes('"***"') && !payload.includes("4111"));
  await dialog.getByLabel("Payload").fill("{");
  await press(dialog, "Replay");
  await dialog.getByText("it is not JSON").waitFor();
  await dialog.getByLabel("Payload").fill(payload.replace('"address": ""', '"address": "Ulm"'));
  await act(dialog, "Replay", "Edited and replayed");
  await row("processed").waitFor();
  await see("Payload until the edit at");

  // A database with no outbox has only the edit's payloads, and must not deny having them.
  const detail = /messages\/[0-9a-f-]{36}\?/;
  const answer = await (await page.waitForResponse(detail)).json();
  await page.route(detail, (route) => route.fulfill({ json: { ...answer, event: null } }));
  await page.getByRole("heading", { name: "Headers" }).waitFor({ state: "detached" });
  await see("Payload until the edit at");
  assert.equal(await page.getByText("Only its id is kept").count(), 0);
  await page.unroute(detail);

  // One cause is one row, and a discard takes what its dialog counted.
  await open("Dead letters");
  await row("503 for order N").getByRole("link", { name: "13 messages" }).waitFor();
  await page.getByRole("link", { name: "by type" }).click();
  await page.getByRole("columnheader", { name: "Subscription" }).waitFor({ state: "detached" });
  await row("shop.placed").getByRole("link", { name: "13 messages" }).click();
  await page.getByLabel("Tenant").fill("globex");
  await see("is not applied yet");
  assert.equal(await page.getByRole("button", { name: /all that match/ }).count(), 0);
  await press(page, "Apply");
  await row("acme").waitFor({ state: "detached" });
  await press(page, "Discard (all that match)");
  await dialog.getByText("Discard: 2 dead messages").waitFor();
  await dialog.locator("dl").getByText("globex").waitFor();
  await failMore(20);
  await act(dialog, "Discard", "Discarded 2 messages");
  await rows.nth(19).waitFor();

  // It holds still while someone reads or selects.
  await rows.first().hover();
  await see("Held while you read");
  await rows.nth(0).getByRole("checkbox").check();
  await rows.nth(1).getByRole("checkbox").check();
  await failMore(1);
  await refreshes(/api\/messages/);
  assert.equal(await rows.count(), 20);
  const [download] = await Promise.all([page.waitForEvent("download"), page.getByRole("link", { name: "Export selected" }).click()]);
  const lines = (await readFile(await download.path(), "utf8")).trim().split("\n");
  assert.deepEqual(lines.map((line) => JSON.parse(line).data.card), ["***", "***"]);

  // The mend, in steps.
  await page.request.post(`${origin}/mend`);
  await act(page, "Replay selected", "Replayed 2 messages", "Replay");
  await press(page, "Replay (all that match)");
  await dialog.getByText("Replay: 19 dead messages").waitFor();
  await dialog.getByLabel("Only the oldest").fill("4");
  await dialog.getByLabel("At most, a second").fill("10");
  await act(dialog, "Replay", "Replayed 4 messages");
  await press(page, "Replay (all that match)");
  await dialog.getByLabel("At most, a second").fill("0.001");
  await press(dialog, "Replay");
  await page.mouse.move(0, 0);
  await rows.nth(14).waitFor({ state: "detached" });
  await press(page, "Stop");
  await see("Stopped. The log says");

  await open("Log");
  await row("discard 2 dead messages").getByRole("link", { name: "2 ids" }).click();
  await page.locator(".ids").getByRole("link").first().click();
  await row("discard 2 dead messages").getByText("dashboard").waitFor();
});

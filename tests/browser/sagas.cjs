// Finds a saga's instance and aborts it, and tries a calendar.

const assert = require("node:assert/strict");
const drive = require("./driver.cjs");

drive(async (page, origin, { row, see, open, press, act }) => {
  const markup = process.argv[4];
  await page.goto(origin);
  await open("Sagas");
  await row("Holding").getByRole("link", { name: "2", exact: true }).click();
  await see("Instances that are Holding");
  await row(markup).getByText("1 early").waitFor();
  await page.getByLabel("In it for at least").selectOption("An hour");
  await press(page, "Find");
  await see("None matches");

  await page.getByLabel("Or one id").fill(markup);
  await press(page, "Find");
  await see('"card": "***"');
  await row("booking.waited").waitFor();
  await see("kept for later");
  assert.doesNotMatch(await page.locator("main").innerText(), /4111-secret/);
  await act(page, "Abort", "Aborted", "Abort");
  await see("came after the end");

  await open("Schedules");
  await page.getByLabel("Closed days").fill("mon tue wed thu fri");
  await see("it is closed on every day");
  await page.getByLabel("On those").selectOption("Move to the next open day");
  await page.locator("ol code").first().waitFor();
});

// Pauses a tenant from its backlog and another by name, and resumes the first.

const drive = require("./driver.cjs");

drive(async (page, origin, { row, see, open, act }) => {
  const markup = process.argv[4];
  await page.goto(origin);
  await open("Tenants");
  await act(row(markup), "Pause", `Paused ${markup} in x`);
  await page.getByLabel("Tenant", { exact: true }).fill("a/b c");
  await act(page.locator("main form"), "Pause", "Paused a/b c in all subscriptions");
  await row("all subscriptions").waitFor();
  await act(row(markup).filter({ hasText: "Resume" }), "Resume", "Resumed");
  await open("Overview");
  await see("Paused: 1 tenant.");
});

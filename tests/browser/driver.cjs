// Runs a script in a browser, and fails on any complaint of the page.

const assert = require("node:assert/strict");
const { chromium } = require("playwright-core");

function gestures(page) {
  const press = (within, name) => within.getByRole("button", { name, exact: true }).click();
  const open = (name) => page.getByRole("navigation").getByRole("link", { name }).click();
  return {
    press,
    open,
    row: (text) => page.locator("tbody tr", { hasText: text }).first(),
    see: (text) => page.getByText(text).first().waitFor(),
    act: async (within, name, said, confirms) => {
      await page.evaluate(() => document.getElementById("toast").replaceChildren());
      await press(within, name);
      if (confirms) await press(page.getByRole("dialog"), confirms);
      await page.getByRole("status").getByText(said).waitFor();
      await page.mouse.move(0, 0);
    },
    list: async (state) => {
      await open("Messages");
      await page.locator("select[name=state]").selectOption(state);
      await page.waitForURL(new RegExp(`state=${state}`));
    },
  };
}

module.exports = async (script) => {
  const [executablePath, origin] = process.argv.slice(2);
  const browser = await chromium.launch({ executablePath, args: ["--disable-background-networking", "--disable-component-update"] });
  const page = await browser.newPage();
  const complaints = [];
  page.setDefaultTimeout(300000);
  page.on("pageerror", (error) => complaints.push(error.message));
  page.on("console", (message) => message.text().includes("Content Security Policy") && complaints.push(message.text()));
  page.on("dialog", () => complaints.push("stored text ran as a script"));
  try {
    await script(page, origin, gestures(page));
    assert.deepEqual(complaints, []);
  } catch (error) {
    console.error(error, complaints, await page.locator("body").innerText());
    process.exitCode = 1;
  }
  await browser.close();
};

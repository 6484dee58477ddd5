// Reads an AsyncAPI document from standard input with the official parser.

const { readFileSync } = require("node:fs");
const { Parser } = require("@asyncapi/parser");

new Parser().parse(readFileSync(0, "utf8")).then(({ document, diagnostics }) => {
  const errors = diagnostics.filter((diagnostic) => diagnostic.severity === 0);
  if (!document || errors.length > 0) return console.log(JSON.stringify(errors));
  const payload = document.components().messages().get("shop.placed").payload();
  const fields = Object.keys(payload.properties()).sort();
  console.log(`valid, with ${document.operations().length} operations; shop.placed has the fields ${fields}`);
});

// Shared access signatures, and bearer tokens that stand in for Entra's. Those are not signed.
const crypto = require("node:crypto");
const { Refusal } = require("./refusal.cjs");

const KEY = "ferrybox+secret/key=";
const RIGHTS = {
  manage: ["manage", "send", "listen"],
  work: ["send", "listen"],
  send: ["send"],
  listen: ["listen"],
};

// The entity's path in an address or an audience, in lower case.
function pathOf(address) {
  return address.replace(/^\w+:\/\/[^/]*/, "").replace(/^\/|\/$/g, "").toLowerCase();
}

function readSignature(token) {
  const fields = Object.fromEntries(token.split(" ")[1].split("&").map((pair) => pair.split("=")));
  const expected = crypto.createHmac("sha256", KEY).update(`${fields.sr}\n${fields.se}`).digest("base64");
  if (decodeURIComponent(fields.sig) !== expected) throw new Refusal(401, "InvalidSignature: wrong key");
  return { scope: pathOf(decodeURIComponent(fields.sr)), expires: fields.se * 1000, rights: RIGHTS[fields.skn] };
}

function readBearer(token) {
  try {
    const { aud, exp, role } = JSON.parse(Buffer.from(token.split(".")[1], "base64url"));
    if (aud === "https://servicebus.azure.net") return { scope: "", expires: exp * 1000, rights: RIGHTS[role] };
  } catch {
    // Refused below.
  }
  throw new Refusal(401, "MalformedToken: it is no token for Service Bus");
}

function covers(grant, path) {
  return grant.scope === "" || `${path}/`.startsWith(`${grant.scope}/`);
}

// What a token allows on `path`.
function read(token, path) {
  const grant = token.startsWith("SharedAccessSignature ") ? readSignature(token) : readBearer(token);
  if (!grant.rights) throw new Refusal(401, "InvalidSignature: there is no such policy");
  if (grant.expires <= Date.now()) throw new Refusal(401, "ExpiredToken: the token has expired");
  if (!covers(grant, path)) throw new Refusal(401, "InvalidAudience: the token is for another entity");
  return { ...grant, scope: path };
}

function allows(grants, path, right) {
  return grants.some((one) => covers(one, path) && one.expires > Date.now() && one.rights.includes(right));
}

function demand(grants, path, right) {
  if (!allows(grants, path, right)) throw new Refusal(401, `The right to ${right} is required for ${path}`);
}

module.exports = { allows, demand, pathOf, read };

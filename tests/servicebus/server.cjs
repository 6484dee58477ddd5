// A stand-in for Azure Service Bus, written from Microsoft's documentation, for the tests alone.
// usage: server.cjs JOURNAL CERTIFICATES AMQP_PORT AMQPS_PORT HTTP_PORT HTTPS_PORT
const fs = require("node:fs");
const http = require("node:http");
const https = require("node:https");
const amqp = require("./amqp.cjs");
const management = require("./management.cjs");
const { Namespace } = require("./namespace.cjs");

const [journal, certificates, ...ports] = process.argv.slice(2);
const host = "127.0.0.1";
const tls = {
  key: fs.readFileSync(`${certificates}/server.key`),
  cert: fs.readFileSync(`${certificates}/server.pem`),
};
const namespace = new Namespace(journal);
const answer = management.handler(namespace);

amqp.listen(namespace, { host, port: Number(ports[0]) });
amqp.listen(namespace, { host, port: Number(ports[1]), transport: "tls", ...tls });
http.createServer(answer).listen(Number(ports[2]), host);
https.createServer(tls, answer).listen(Number(ports[3]), host);
setInterval(() => namespace.expire(), 100);

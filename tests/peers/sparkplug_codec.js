// Sparkplug B payloads by Eclipse Tahu's library. Each line in is a JSON request, and each line out its answer.
const codec = require("sparkplug-payload").get("spBv1.0");

const plain = (key, value) => (value && typeof value.toNumber === "function" ? value.toNumber() : value);

require("readline").createInterface({ input: process.stdin }).on("line", (line) => {
  const request = JSON.parse(line);
  const answer = request.encode
    ? Buffer.from(codec.encodePayload(request.encode)).toString("hex")
    : codec.decodePayload(Buffer.from(request.decode, "hex"));
  console.log(JSON.stringify(answer, plain));
});
console.log(0);

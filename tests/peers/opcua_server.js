// An OPC UA server on node-opcua, on loopback. Its one argument is JSON: port, pki (a folder), shift (how many
// namespaces come before urn:plant), limit (nodes per request), tags (how many of T0, T1, ...), numbered (the
// variables whose ids are numbers, from 1000 on; "Tank/Level" lies in a folder) and rotation (how far those ids
// have been moved round, as a download to a PLC does).
// It prints its port, then answers each line of standard input with one line of JSON.
const print = console.log;
console.log = console.warn = () => {};
const ua = require("node-opcua");
const path = require("path");
const { DataType, StatusCodes, Variant, VariantArrayType } = ua;
const options = JSON.parse(process.argv[2]);
const clock = () => Number(process.hrtime.bigint()) / 1e9;
const certificates = (name) =>
  new ua.OPCUACertificateManager({
    rootFolder: path.join(options.pki, name),
    automaticallyAcceptUnknownCertificate: true,
  });

async function main() {
  const limit = options.limit || 0;
  const server = new ua.OPCUAServer({
    port: options.port,
    host: "127.0.0.1",
    hostname: "127.0.0.1",
    registerServerMethod: ua.RegisterServerMethod.HIDDEN,
    serverCertificateManager: certificates("server"),
    userCertificateManager: certificates("users"),
    userManager: { isValidUser: (user, password) => user === "operator" && password === "sésame ouvre-toi" },
    serverCapabilities: {
      maxSessions: 50,
      operationLimits: { maxNodesPerRead: limit, maxNodesPerWrite: limit, maxNodesPerRegisterNodes: limit },
    },
  });
  await server.initialize();
  const space = server.engine.addressSpace;
  for (let k = 0; k < (options.shift || 0); k++) {
    // A client that kept the old index would find these.
    const other = space.registerNamespace(`urn:other:${k}`);
    for (const name of ["Double", "Clock0", "Clock1", "Clock2", "Clock3"]) {
      const value = { dataType: DataType.Double, value: -1 };
      other.addVariable({ nodeId: `s=${name}`, browseName: name, dataType: "Double", value });
    }
  }
  const plant = space.registerNamespace("urn:plant");
  const folder = plant.addFolder(space.rootFolder.objects, { nodeId: "s=Plant", browseName: "Plant" });
  const numbered = options.numbered || [];
  let rotation = options.rotation || 0;
  const idOf = (name) =>
    numbered.includes(name) ? `i=${1000 + ((numbered.indexOf(name) + rotation) % numbered.length)}` : `s=${name}`;
  const find = (name) => plant.findNode(idOf(name));
  const nameOf = (id) => numbered.find((name) => idOf(name) === `i=${id.value}`) ?? id.value;
  const place = (name) => {
    const parts = name.split("/");
    let parent = folder;
    for (const [k, browseName] of parts.slice(0, -1).entries()) {
      const nodeId = `s=${parts.slice(0, k + 1).join("/")}/`;
      parent = plant.findNode(nodeId) || plant.addObject({ nodeId, browseName, organizedBy: parent });
    }
    return { nodeId: idOf(name), browseName: parts.at(-1), componentOf: parent };
  };
  const refusals = {};
  const makers = {};
  const add = (name, type, value, more = {}) => {
    makers[name] = (held) => add(name, type, held, more);
    const list = Array.isArray(value) && !type.endsWith("64");
    const node = plant.addVariable({ ...place(name), dataType: type, valueRank: list ? 1 : -1, ...more });
    const arrayType = list ? VariantArrayType.Array : VariantArrayType.Scalar;
    node.setValueFromSource({ dataType: DataType[type], arrayType, value }, more.status);
    const store = node.writeAttribute.bind(node);
    node.writeAttribute = (context, item, done) =>
      refusals[name] ? done(null, StatusCodes[refusals[name]]) : store(context, item, done);
  };
  const addComputed = (name, value) => {
    makers[name] = () => addComputed(name, value);
    plant.addVariable({ ...place(name), dataType: "Double", minimumSamplingInterval: 1, value });
  };
  const renumber = () => {
    const present = numbered.filter(find);
    const held = present.map((name) => find(name).readValue().value.value);
    for (const name of present) space.deleteNode(find(name));
    rotation++;
    present.forEach((name, k) => makers[name](held[k]));
    return rotation;
  };

  const extremes = {
    ...{ Boolean: true, SByte: -128, Byte: 255, Int16: -32768, UInt16: 65535, Int32: -2147483648 },
    ...{ UInt32: 4294967295, Int64: [0xffffff00, 0], UInt64: [0x80000000, 0], Float: 1.5, Double: -0.1 },
  };
  for (const [type, value] of Object.entries(extremes)) {
    add(type, type, value);
    add(`Out${type}`, type, value);
  }
  add("Text", "String", "words");
  add("When", "DateTime", new Date(0));
  add("Array", "Int16", [10, -20, 30]);
  add("OutArray", "Float", [1, 2, 3]);
  add("OutDuration", "Double", 0, { dataType: "Duration" });
  add("Failed", "Double", 42, { status: StatusCodes.BadSensorFailure });
  add("Doubtful", "Double", 43, { status: StatusCodes.UncertainSensorNotAccurate });
  add("Locked", "Double", 44, { accessLevel: "CurrentRead", userAccessLevel: "CurrentRead" });
  plant.addAnalogDataItem({
    ...{ nodeId: "s=Heat", browseName: "Heat", componentOf: folder, dataType: "Double" },
    engineeringUnits: ua.standardUnits.degree_celsius,
    engineeringUnitsRange: { low: 0, high: 100 },
    value: { dataType: DataType.Double, value: 21 },
  });
  let singleReads = 0;
  for (let k = 0; k < 4; k++) {
    const get = () => new Variant({ dataType: DataType.Double, value: 1e9 * (k + 1) + clock() });
    addComputed(`Clock${k}`, { get });
    add(`Out${k}`, "Double", 0);
  }
  for (let k = 0; k < (options.tags || 0); k++) add(`T${k}`, "Double", k, { componentOf: undefined });
  for (const name of numbered) if (!find(name)) add(name, "Double", numbered.indexOf(name));

  let writes = [];
  await server.start();
  server.on("request", (request) => {
    if (request.nodesToRead?.length === 1) singleReads++;
    for (const { nodeId, value } of request.nodesToWrite || []) {
      const stamped = Boolean(value.sourceTimestamp || value.serverTimestamp);
      writes.push({ node: nameOf(nodeId), value: value.value.value, time: clock(), stamped });
    }
  });
  const commands = {
    sessions: () => server.currentSessionCount,
    singleReads: () => singleReads,
    writes: () => writes.splice(0),
    get: (name) => {
      const value = find(name).readValue().value.value;
      return ArrayBuffer.isView(value) ? Array.from(value) : value;
    },
    add: (name, type, value) => add(name, type, Number(value)),
    remove: (name) => space.deleteNode(find(name)),
    renumber,
    refuse: (name, status) => void (refusals[name] = status === "Good" ? undefined : status),
    state: (name) => server.engine.setServerState(ua.ServerState[name]),
  };
  const lines = require("readline").createInterface({ input: process.stdin });
  lines.on("line", (line) => {
    const [name, ...words] = line.split(" ");
    print(JSON.stringify(commands[name](...words) ?? null));
  });
  lines.on("close", () => process.exit(0));
  print(server.endpoints[0]._server.address().port);
}

main().catch((error) => {
  console.error(error);
  process.exit(1);
});

// An OPC UA server on node-opcua, on loopback. Its one argument is JSON: port, pki (a folder), shift (how many
// namespaces come before urn:plant), limit (nodes per request), tags (how many of T0, T1, ...), numbered (the
// variables whose ids are numbers, from 1000 on; "Tank/Level" lies in a folder) and rotation (how far those ids
// have been moved round, as a download to a PLC does). With odd, it also has texts, times, structures, awkward
// names and two devices behind it.
// It prints its port, then answers each line of standard input with one line of JSON.
const print = console.log;
console.log = console.warn = () => {};
const ua = require("node-opcua");
const path = require("path");
const { DataType, StatusCodes, Variant, VariantArrayType } = ua;
const options = JSON.parse(process.argv[2]);
let clockError = 0;
const RealDate = Date;
global.Date = new Proxy(RealDate, {
  construct: (_, given) => (given.length ? new RealDate(...given) : new RealDate(RealDate.now() + clockError)),
});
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
    securityPolicies: ["None", "Basic256", "Basic256Sha256", "Aes128_Sha256_RsaOaep", "Aes256_Sha256_RsaPss"].map(
      (name) => ua.SecurityPolicy[name],
    ),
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
  const answers = {};
  const stores = [];
  const makers = {};
  const add = (name, type, value, more = {}) => {
    makers[name] = (held) => add(name, type, held, more);
    const list = Array.isArray(value) && !type.endsWith("64");
    const node = plant.addVariable({ ...place(name), dataType: type, valueRank: list ? 1 : -1, ...more });
    const arrayType = list ? VariantArrayType.Array : VariantArrayType.Scalar;
    node.setValueFromSource({ dataType: DataType[type], arrayType, value }, more.status);
    const write = node.writeAttribute.bind(node);
    const store = (context, item, done) =>
      write(context, item, (error, status) => {
        if (status?.isGood()) stores.push({ node: name, value: item.value.value.value, time: clock() });
        done(error, status);
      });
    node.writeAttribute = (context, item, done) => {
      if (!answers[name]) return store(context, item, done);
      const { status, storeAfter, answerAfter } = answers[name];
      if (storeAfter !== undefined) setTimeout(() => store(context, item, () => {}), storeAfter);
      if (answerAfter) setTimeout(() => done(null, StatusCodes[status]), answerAfter);
      else done(null, StatusCodes[status]);
    };
    return node;
  };
  const addComputed = (name, value) => {
    makers[name] = () => addComputed(name, value);
    plant.addVariable({ ...place(name), dataType: "Double", minimumSamplingInterval: 1, value });
  };
  // A real download takes a while, in which the nodes are absent. `gap` is that time, in ms.
  const renumber = async (gap) => {
    const present = numbered.filter(find);
    const held = present.map((name) => find(name).readValue().value.value);
    for (const name of present) space.deleteNode(find(name));
    if (gap) await new Promise((done) => setTimeout(done, Number(gap)));
    rotation++;
    present.forEach((name, k) => makers[name](held[k]));
    return rotation;
  };

  const delays = {};
  const addDevice = (device, count) => {
    for (let k = 0; k < count; k++) {
      const refreshFunc = (done) => {
        const { after, status } = delays[device] || { after: 0, status: "Good" };
        const value = { dataType: DataType.Double, value: k };
        const answer = () => done(null, new ua.DataValue({ value, statusCode: StatusCodes[status] }));
        if (after) setTimeout(answer, after);
        else answer();
      };
      addComputed(`${device}.T${k}`, { refreshFunc });
    }
  };
  const addOddities = async () => {
    add("Odd/Sampled", "DateTime", new Date("2024-03-01T12:00:00.250Z"));
    add("Odd/Never", "DateTime", ua.getMinOPCUADate());
    add("Odd/Mode", "String", "Running  ");
    add("Odd/Modes", "String", ["Off", "On"]);
    add("Odd/Label", "LocalizedText", { text: "Größe" });
    const word = add("Odd/Word", "UInt16", 0x8004);
    const names = ["", "", "Tripped"].map((text) => ua.coerceLocalizedText(text || { text }));
    plant.addVariable({
      ...{ nodeId: "s=Bits", propertyOf: word, browseName: { name: "OptionSetValues", namespaceIndex: 0 } },
      ...{ dataType: "LocalizedText", valueRank: 1 },
      value: { dataType: DataType.LocalizedText, arrayType: VariantArrayType.Array, value: names },
    });
    add("Odd/Wide", "UInt64", [0x80000000, 1]);
    add("Odd/Bytes", "ByteString", Buffer.from("ab"));
    add("Odd/Dead", "Double", 45, { status: StatusCodes.UncertainNoCommunicationLastUsableValue });
    add("Odd/Stale", "String", "On", { status: StatusCodes.UncertainLastUsableValue });
    const short = add("Odd/Short", "String", "");
    const length = { dataType: DataType.UInt32, value: 4 };
    const limit = { name: "MaxStringLength", namespaceIndex: 0 };
    plant.addVariable({ nodeId: "s=Length", propertyOf: short, browseName: limit, dataType: "UInt32", value: length });
    const block = plant.addObject({ nodeId: `s="DB 1".'$x'`, browseName: "DB 1", organizedBy: folder });
    add("Speed", "Double", 7, { nodeId: 's="DB 1"."Speed"', componentOf: block });
    add("Slash", "Double", 8, { nodeId: "i=7", browseName: "m/s & more", componentOf: block });
    for (const [k, namespace] of [plant, space.getOwnNamespace()].entries()) {
      const value = { dataType: DataType.Double, value: 10 + k };
      namespace.addVariable({ nodeId: `i=${8 + k}`, browseName: "Twin", componentOf: block, dataType: "Double", value });
    }
    add("Orphan", "Double", 12, { nodeId: "i=12", componentOf: undefined });
    let cached = 0;
    const get = () => new Variant({ dataType: "Double", value: server.currentSubscriptionCount ? ++cached : cached });
    addComputed("Odd/Cached", { get });
    addDevice("Fine", 20);
    addDevice("Far", 20);

    const type = (name) => space.findDataType(name).nodeId;
    const structure = (name, partialDefinition) => {
      const made = plant.createDataType({ browseName: name, isAbstract: false, subtypeOf: "Structure", partialDefinition });
      const encoding = plant.addObject({ browseName: { name: "Default Binary", namespaceIndex: 0 } });
      made.addReference({ referenceType: "HasEncoding", nodeId: encoding });
      return made;
    };
    const state = plant.addEnumerationType({ browseName: "State", enumeration: ["Idle", "Busy", "Tripped"] });
    const axis = structure("Axis", [
      { name: "Position", dataType: type("Float"), valueRank: -1 },
      { name: "Status", dataType: type("UInt16"), valueRank: -1 },
    ]);
    const motor = structure("Motor", [
      { name: "Name", dataType: type("String"), valueRank: -1 },
      { name: "Speed", dataType: type("Double"), valueRank: -1 },
      { name: "Running", dataType: type("Boolean"), valueRank: -1 },
      { name: "State", dataType: state.nodeId, valueRank: -1 },
      { name: "Axes", dataType: axis.nodeId, valueRank: 1 },
      { name: "Currents", dataType: type("Int16"), valueRank: 1 },
      { name: "Serviced", dataType: type("UtcTime"), valueRank: -1 },
      { name: "Limits", dataType: type("Range"), valueRank: -1 },
    ]);
    // node-opcua has gathered the types once already, before these existed.
    delete space.$$extraDataTypeManager;
    await ua.ensureDatatypeExtracted(space);
    const axes = [0, 1].map((k) => ({ position: k + 0.5, status: 4 * k }));
    const fields = { name: "M1", speed: 1480, running: true, state: 2, axes, currents: [3, -4] };
    const more = { serviced: new Date(86400e3), limits: { low: 0, high: 3000 } };
    const made = space.constructExtensionObject(motor, { ...fields, ...more });
    add("Odd/Motor", "ExtensionObject", made, { dataType: motor });
    add("Odd/Axes", "ExtensionObject", made.axes, { dataType: axis });
    add("Odd/Range", "ExtensionObject", new ua.Range({ low: 1, high: 9 }), { dataType: "Range" });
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
  if (options.odd) await addOddities();

  let writes = [];
  let level = 255;
  const seen = {};
  const get = () => new Variant({ dataType: DataType.Byte, value: level });
  space.findNode("i=2267").bindVariable({ get }, true);
  await server.start();
  server.on("request", (request) => {
    if (request.nodesToRead?.some((item) => item.nodeId.namespace)) seen.maxAge = request.maxAge;
    if (request.userIdentityToken) seen.algorithm = request.userIdentityToken.encryptionAlgorithm;
    seen[request.schema.name] = (seen[request.schema.name] || 0) + 1;
    if (request.nodesToRead?.length === 1) singleReads++;
    for (const { nodeId, value } of request.nodesToWrite || []) {
      const stamped = Boolean(value.sourceTimestamp || value.serverTimestamp);
      writes.push({ node: nameOf(nodeId), value: value.value.value, time: clock(), stamped });
    }
  });
  const commands = {
    sessions: () => server.currentSessionCount,
    singleReads: () => singleReads,
    stores: () => stores.splice(0),
    writes: () => writes.splice(0),
    get: (name) => {
      const value = find(name).readValue().value.value;
      return ArrayBuffer.isView(value) ? Array.from(value) : value;
    },
    add: (name, type, value) => add(name, type, Number(value)),
    remove: (name) => space.deleteNode(find(name)),
    renumber,
    refuse: (name, status) => void (answers[name] = status === "Good" ? undefined : { status }),
    storeLate: (name, status, after) => void (answers[name] = { status, storeAfter: Number(after) }),
    answerLate: (name, status, after) => void (answers[name] = { status, answerAfter: Number(after) }),
    delay: (device, after, status) => void (delays[device] = { after: Number(after), status }),
    rename: (name, other) => {
      space.deleteNode(find(name));
      numbered[numbered.indexOf(name)] = other;
      add(other, "Double", -1);
    },
    set: (name, text) => {
      const { dataType } = find(name).readValue().value;
      const convert = { [DataType.Boolean]: Boolean, [DataType.DateTime]: (seconds) => new Date(1000 * seconds) };
      find(name).setValueFromSource({ dataType, value: (convert[dataType] || Number)(Number(text)) });
    },
    level: (value) => void (level = Number(value)),
    clock: (seconds) => void (clockError = 1000 * seconds),
    seen: () => seen,
    subscriptions: () => server.currentSubscriptionCount,
    publishing: (how) => {
      const all = Object.values(server.engine._sessions).flatMap((each) => each.publishEngine.subscriptions);
      for (const each of all) ({ stall: () => each._stop_timer(), skip: () => each._get_next_sequence_number() })[how]();
    },
    weakestFirst: () => {
      for (const each of server.endpoints[0].endpointDescriptions()) {
        const rank = (token) => ["Rsa15", "#Basic256", "Sha256", "Oaep", "Pss"].findIndex((end) => token.securityPolicyUri?.endsWith(end));
        each.userIdentityTokens.sort((a, b) => rank(a) - rank(b));
      }
    },
    stir: () => {
      const nodes = Array.from({ length: options.tags }, (_, k) => find(`T${k}`));
      const change = () => nodes.forEach((node) => node.setValueFromSource({ dataType: DataType.Double, value: Math.random() }));
      setInterval(change, 1000);
    },
    state: (name) => server.engine.setServerState(ua.ServerState[name]),
  };
  const lines = require("readline").createInterface({ input: process.stdin });
  lines.on("line", async (line) => {
    const [name, ...words] = line.split(" ");
    print(JSON.stringify((await commands[name](...words)) ?? null));
  });
  lines.on("close", () => process.exit(0));
  print(server.endpoints[0]._server.address().port);
}

main().catch((error) => {
  console.error(error);
  process.exit(1);
});

// Plays an HMI with node-opcua, encrypted and logged in, and prints what it saw as JSON.
// node hmi.mjs ENDPOINT PKI_FOLDER SERVER_CERTIFICATE POLICY USER connect|tune|abort
// The password is in the variable PASSWORD.
import { readFileSync } from "node:fs";
import { setTimeout as sleep } from "node:timers/promises";
import opcua from "node-opcua";

const [endpoint, pki, serverCertificate, policy, userName, scenario] = process.argv.slice(2);
const FIELDS = ["SourceName", "Message", "Severity", "2:State", "2:Reason"];

async function connect() {
  const manager = new opcua.OPCUACertificateManager({
    rootFolder: pki,
    automaticallyAcceptUnknownCertificate: false,
  });
  await manager.initialize();
  await manager.trustCertificate(readFileSync(serverCertificate));
  const client = opcua.OPCUAClient.create({
    applicationName: "NodeHmi",
    clientCertificateManager: manager,
    securityMode: opcua.MessageSecurityMode.SignAndEncrypt,
    securityPolicy: opcua.SecurityPolicy[policy],
    connectionStrategy: { maxRetry: 0 },
  });
  await client.connect(endpoint);
  const type = opcua.UserTokenType.UserName;
  return client.createSession({ type, userName, password: process.env.PASSWORD });
}

async function panelOf(session) {
  const namespace = (await session.readNamespaceArray()).indexOf("urn:bumpless");
  const loop = `ns=${namespace};s=Loops.TIC101`;
  const subscription = await session.createSubscription2({
    requestedPublishingInterval: 50,
    publishingEnabled: true,
  });
  const item = await subscription.monitor(
    { nodeId: opcua.resolveNodeId("Server"), attributeId: opcua.AttributeIds.EventNotifier },
    { queueSize: 100, filter: opcua.constructEventFilter(FIELDS) },
    opcua.TimestampsToReturn.Both,
  );
  const events = [];
  item.on("changed", (fields) => {
    const [source, message, severity, state, reason] = fields.map((field) => field.value);
    events.push({ source, message: message.text, severity, state, reason });
  });
  let followed = 0;
  return {
    events,
    read: async (name) => (await session.read({ nodeId: `${loop}.${name}` })).value.value,
    async call(name, ...texts) {
      const inputArguments = texts.map((value) => ({ dataType: opcua.DataType.String, value }));
      const result = await session.call({ objectId: loop, methodId: `${loop}.${name}`, inputArguments });
      if (!result.statusCode.isGood()) throw new Error(`${name}: ${result.statusCode.name}`);
    },
    async untilAtRest() {
      for (;;) {
        while (followed === events.length) await sleep(20);
        if (["Idle", "Proposed", "RestoreFailed"].includes(events[followed++].state)) return;
      }
    },
  };
}

const scenarios = {
  connect: async () => ({}),

  async tune(panel) {
    await panel.call("Start", "");
    await panel.untilAtRest();
    const proposed = await panel.read("Proposed.Gain");
    await panel.call("Apply");
    await panel.untilAtRest();
    const applied = await panel.read("Current.Gain");
    await panel.call("Rollback");
    await panel.untilAtRest();
    return { proposed, applied, rolledBack: await panel.read("Current.Gain") };
  },

  async abort(panel) {
    await panel.call("Start", "overshoot");
    let stepped;
    while ((stepped = await panel.read("SP")) === 50) await sleep(20);
    await panel.call("Abort");
    await panel.untilAtRest();
    return { stepped, setpoint: await panel.read("SP") };
  },
};

try {
  const session = await connect();
  const panel = await panelOf(session);
  const seen = await scenarios[scenario](panel);
  await session.close(true);
  console.log(JSON.stringify({ ...seen, events: panel.events }));
} catch (error) {
  console.log(JSON.stringify({ error: error.message }));
}
process.exit(0);

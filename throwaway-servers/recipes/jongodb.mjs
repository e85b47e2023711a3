/** jongodb is an independent in-memory server that speaks MongoDB's wire protocol. It is not MongoDB. */
import fs from 'node:fs';
import path from 'node:path';

export function prepare({ home, port, settings: [binary, profile = 'singleNodeReplicaSet'] }) {
  // As `nobody`, it may not be able to read the checkout.
  const command = path.join(home, 'jongodb');
  fs.copyFileSync(binary, command);
  fs.chmodSync(command, 0o755);
  return {
    command,
    args: ['--host=127.0.0.1', `--port=${port}`, `--topology-profile=${profile}`],
    readyWhen: 'JONGODB_URI=',
    crashSignal: 'SIGKILL',
    // It offers streamed heartbeats and then sends none, which makes the driver clear its pool.
    url: `mongodb://127.0.0.1:${port}/?serverMonitoringMode=poll`,
  };
}

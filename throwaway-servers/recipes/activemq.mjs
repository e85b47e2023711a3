/**
 * It uses the jars that are installed, and none of the machine's configuration or data. A few lines of Java start
 * the broker, because its own launcher takes a login only from Spring XML.
 */
import fs from 'node:fs';
import path from 'node:path';

export function prepare({ home, port, password, run, settings: [classPath, ...features] }) {
  // The account that runs the broker may be unable to read this folder.
  fs.copyFileSync(new URL('ThrowawayBroker.java', import.meta.url), path.join(home, 'ThrowawayBroker.java'));
  const quickStart = ['-XX:TieredStopAtLevel=1', '-XX:+UseSerialGC', '-XX:-UsePerfData'];
  const forTool = quickStart.map((flag) => `-J${flag}`);
  run('javac', [...forTool, '-proc:none', '-cp', classPath, 'ThrowawayBroker.java']);

  const url = new URL(`${features.includes('tls') ? 'ssl' : 'tcp'}://127.0.0.1:${port}`);
  const args = ['-cp', `.${path.delimiter}${classPath}`, 'ThrowawayBroker', url.href];
  if (features.includes('login')) {
    args.push(password);
    url.password = password;
  }
  if (features.includes('tls')) {
    const keytool = (line) =>
      run('keytool', [...forTool, '-keystore', 'keys.p12', '-storepass', password, ...line.split(' ')]);
    keytool('-genkeypair -keyalg EC -dname CN=throwaway -ext san=ip:127.0.0.1');
    keytool('-exportcert -rfc -file certificate.pem');
    args.unshift('-Djavax.net.ssl.keyStore=keys.p12', `-Djavax.net.ssl.keyStorePassword=${password}`);
    url.searchParams.set('ca', fs.readFileSync(path.join(home, 'certificate.pem'), 'utf8'));
  }
  return {
    command: 'java',
    args: [
      ...(features.includes('optimised') ? ['-Xmx1g', '-XX:-UsePerfData'] : ['-Xmx512m', ...quickStart]),
      `-Djava.io.tmpdir=${home}`,
      ...args,
    ],
    takesOrders: true,
    readyWhen: 'throwaway broker ready',
    crashSignal: 'SIGKILL',
    url: url.href,
  };
}

/**
 * It uses the binaries that are installed, and none of the machine's configuration or data. The node has no
 * distribution port and no epmd, so rabbitmqctl cannot reach it: it takes orders on standard input instead.
 */
import fs from 'node:fs';
import path from 'node:path';

const READY = 'throwaway broker ready';
const NODE = 'throwaway@localhost';

/** Runs once the broker has booted. The end of its input means that the keeper is gone. */
const TAKE_ORDERS = `
  Alarm = {resource_limit, memory, node()},
  spawn(fun Serve() ->
    io:format("${READY}~n"),
    case io:get_line("") of
      "flush\\n" -> ok = mnesia:sync_log();
      "raise-alarm\\n" -> rabbit_alarm:set_alarm({Alarm, []}), rabbit_alarm:get_alarms();
      "clear-alarm\\n" -> rabbit_alarm:clear_alarm(Alarm), rabbit_alarm:get_alarms();
      _ -> halt(1)
    end,
    Serve()
  end)`;

export async function prepare({ home, port, password, freePort, settings: [script, ...settings] }) {
  const lines = [
    `listeners.tcp.1 = 127.0.0.1:${port}`,
    'default_user = throwaway',
    `default_pass = ${password}`,
    'log.console = true',
    'log.console.level = error',
    'log.file = false',
    ...settings,
  ];
  fs.writeFileSync(path.join(home, 'rabbitmq.conf'), `${lines.join('\n')}\n`);
  // Nothing listens there. The broker insists on being told a port of its own, and on looking for epmd.
  const unused = await freePort();
  return {
    command: script,
    args: [
      '-noshell',
      '-sname',
      NODE,
      '-dist_listen',
      'false',
      '-erl_epmd_port',
      unused,
      '-eval',
      TAKE_ORDERS,
    ],
    env: {
      HOME: home,
      LC_ALL: 'C.UTF-8',
      // It must neither start an epmd nor find the machine's.
      ERL_AFLAGS: '-start_epmd false',
      ERL_EPMD_PORT: unused,
      // With this, the script becomes the broker instead of starting it, so a signal reaches it.
      RABBITMQ_ALLOW_INPUT: 'true',
      RABBITMQ_NODENAME: NODE,
      RABBITMQ_SCHEDULER_BIND_TYPE: 'u',
      RABBITMQ_CONF_ENV_FILE: path.join(home, 'rabbitmq-env.conf'),
      RABBITMQ_CONFIG_FILE: path.join(home, 'rabbitmq.conf'),
      RABBITMQ_CONFIG_FILES: path.join(home, 'conf.d'),
      RABBITMQ_ADVANCED_CONFIG_FILE: path.join(home, 'advanced.config'),
      RABBITMQ_ENABLED_PLUGINS_FILE: path.join(home, 'enabled_plugins'),
      RABBITMQ_MNESIA_BASE: path.join(home, 'data'),
      RABBITMQ_LOG_BASE: path.join(home, 'log'),
    },
    takesOrders: true,
    readyWhen: READY,
    crashSignal: 'SIGKILL',
    url: `amqp://throwaway:${password}@127.0.0.1:${port}`,
  };
}

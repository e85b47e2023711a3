/**
 * A server-side cursor. mysql2 has none: its streams fill the connection until the last row, so a handler
 * could run no statement in the transaction, and a slow one would meet `net_write_timeout`. The protocol
 * has them, for prepared statements. This asks for one on the driver's own Execute command, and then runs
 * that command again for each COM_STMT_FETCH, so the driver still encodes the values and decodes the rows.
 */
import type { QueryOptions } from 'mysql2';
import type { Cursor } from '../cursors/read-cursor';
import { nextCursorName } from '../sql/commands';
import { unsupportedDriver } from '../../core/statement/connection-errors';
import { type Command, type NativeConnection, STATUS } from './driver';
import type { MysqlConnection } from './mysql-connection';
import type { ProtocolHandler } from './protocol-handler';

/** Offsets in a request. Both kinds start with a header of 4 bytes, the command and the statement's id. */
const AT = { command: 4, flags: 9, rowCount: 9 };
const CURSOR_TYPE_READ_ONLY = 1;
const COM_STMT_FETCH = 0x1c;
const FETCH_LENGTH = 13;

interface Packet {
  readonly buffer: Buffer;
  isEOF(): boolean;
  eofStatusFlags(): number;
}

interface Sender {
  writePacket(packet: Packet): void;
  _resetSequenceId(): void;
}

type Step = (packet: Packet | undefined, sender: Sender) => Step | null;

interface Execute extends Command {
  next: Step | null;
  row: Step;
  execute(packet: Packet | undefined, sender: Sender): boolean;
}

export class MysqlCursor<Row> implements Cursor<MysqlConnection, Row> {
  readonly #options: QueryOptions;
  #rows: Row[] = [];
  #command: Execute | undefined;
  #request: Packet | undefined;
  #hasMore = false;

  constructor(options: QueryOptions) {
    // The driver shares prepared statements by their text, and a statement has one cursor.
    this.#options = { ...options, sql: `/* ${nextCursorName()} */ ${options.sql}` };
  }

  async fetch(connection: MysqlConnection, size: number): Promise<Row[]> {
    if (!this.#command)
      await connection.run(this.#options.sql, (protocol) => this.#open(protocol, connection));
    if (this.#hasMore)
      await connection.run(undefined, (protocol) => protocol.forward(this.#fetchCommand(size)));
    // The server opens no cursor for some queries, and sends all their rows at once.
    return this.#rows.splice(0, size);
  }

  close(connection: MysqlConnection): void {
    connection.closeCursor(this.#options);
  }

  async #open(protocol: ProtocolHandler, connection: MysqlConnection): Promise<void> {
    const commands: Command[] = [];
    const collector = Object.create(protocol.native, {
      addCommand: { value: (command: Command) => commands.push(command) },
    }) as NativeConnection;
    const execute = collector.execute(this.#options) as Execute;
    const missing = (['execute', 'row'] as const).find((key) => typeof execute[key] !== 'function');
    if (missing) throw unsupportedDriver('mysql2', `Execute.prototype.${missing}()`);
    this.#command = execute;
    // The driver knows the statement by its text with named placeholders replaced.
    this.#options.sql = execute.sql ?? this.#options.sql;
    connection.cursors.add(this.#options);
    this.#askForCursor(execute);
    let hasColumns = false;
    execute.on('fields', (fields) => (hasColumns = fields !== undefined));
    execute.on('result', (row: Row) => hasColumns && this.#rows.push(row));
    // forward() rejects with the same error.
    execute.on('error', () => undefined);
    for (const command of commands) await protocol.forward(command);
  }

  #askForCursor(command: Execute): void {
    const execute = command.execute.bind(command);
    command.execute = (packet, sender) => {
      if (!packet) return execute(packet, this.#request ? sender : this.#withCursorFlag(sender));
      const status = packet.isEOF() ? packet.eofStatusFlags() : 0;
      this.#hasMore = (status & STATUS.cursorExists) !== 0 && (status & STATUS.lastRowSent) === 0;
      // With a cursor, the packet that ends the columns ends the reply, so it must end the rows as well.
      return execute(packet, sender) || (this.#hasMore && execute(packet, sender));
    };
  }

  #withCursorFlag(sender: Sender): Sender {
    const writePacket = (packet: Packet): void => {
      this.#request = packet;
      packet.buffer.writeUInt8(packet.buffer.readUInt8(AT.flags) | CURSOR_TYPE_READ_ONLY, AT.flags);
      sender.writePacket(packet);
    };
    return new Proxy(sender, {
      get: (target, key) => (key === 'writePacket' ? writePacket : (Reflect.get(target, key) as unknown)),
    });
  }

  #fetchCommand(size: number): Command {
    const command = this.#command as Execute;
    const request = this.#request as Packet;
    const buffer = Buffer.from(request.buffer.subarray(0, FETCH_LENGTH));
    buffer.writeUInt8(COM_STMT_FETCH, AT.command);
    buffer.writeUInt32LE(size, AT.rowCount);
    const PacketClass = request.constructor as new (id: 0, buffer: Buffer, start: 0, end: number) => Packet;

    command.next = (_packet, sender) => {
      sender._resetSequenceId();
      sender.writePacket(new PacketClass(0, buffer, 0, FETCH_LENGTH));
      return command.row;
    };
    return command;
  }
}

/**
 * The names of global transactions and their branches. Servers and the log keep them, so their layout is a
 * stored format. No character in them means anything inside an SQL string.
 */
import { createHash, randomUUID } from 'node:crypto';
import type { Xid } from '../../core/adapter/two-phase';

export const FORMAT = 1;

/** What an adapter's name and a resource's key may be. XA gives each half of an id 64 bytes. */
export const NAME: RegExp = /^[\w.-]{1,32}$/;

export const MARK: RegExp = /^[0-9a-f]+$/;

const TIME_LENGTH = 9;
const BRANCH = /^(rxtx1:[\w.-]+:[0-9a-z]{25}):([\w.-]+):([0-9a-f]+):([0-9a-f]{8}):([0-9a-f]{8}|-)$/;

export interface BranchId {
  /** `rxtx1:<name>:<start in ms, base 36><the log's tag, or random><random>` */
  readonly transaction: string;
  readonly resource: string;
  /** What the server knows the branch by, as the participant's `originOf` gives it, or else 0. */
  readonly mark: string;
  /** The fingerprint of the log that decides the branch. */
  readonly log: string;
  /** The fingerprint of the branch's database, if the server does not record the database itself. */
  readonly database: string;
}

/** Sorts before the id of every transaction of `name` that starts at `time` or later. */
export function idBefore(name: string, time: number): string {
  return `rxtx${FORMAT}:${name}:${Math.max(Math.floor(time), 0).toString(36).padStart(TIME_LENGTH, '0')}`;
}

export function newTransactionId(name: string, start: number, logTag: string | undefined): string {
  const random = randomMark();
  return idBefore(name, start) + (logTag ? logTag + random.slice(logTag.length) : random);
}

/**
 * Four characters that stand for a log's server and database. The first is a letter from g to z. The random part of an
 * id is hexadecimal, so it is never taken for a tag.
 */
export function tagOf(location: string): string {
  return (16 * 36 ** 3 + (parseInt(fingerprint(location), 16) % (20 * 36 ** 3))).toString(36);
}

/** The tag of the log that had the transaction's row, if its id has one. */
export function logTagIn(transaction: string): string | undefined {
  return /^[g-z].{3}/.exec(transaction.slice(-16))?.[0];
}

export function randomMark(): string {
  const uuid = randomUUID();
  return uuid.slice(0, 4) + uuid.slice(-12);
}

/** Whether an id, of any format, belongs to the adapter called `name`. */
export function isOf(name: string, id: string): boolean {
  return /^rxtx\d+:([^:]*):/.exec(id)?.[1] === name;
}

/** Whether an id, of any format, can go into an SQL string as it is. */
export function isPlainId(id: string): boolean {
  return /^[\w.:-]+$/.test(id);
}

/**
 * How many ms ago the transaction began. A start in the future comes from a wrong clock, and counts as an age too, so
 * that it does not put recovery off until then.
 */
export function ageOf(transaction: string): number {
  const unique = transaction.slice(transaction.lastIndexOf(':') + 1);
  return Math.abs(Date.now() - parseInt(unique.slice(0, TIME_LENGTH), 36));
}

export function fingerprint(text: string): string {
  return createHash('sha256').update(text).digest('hex').slice(0, 8);
}

export function xidOf({ transaction, resource, mark, log, database }: BranchId): Xid {
  return { gtrid: transaction, bqual: `${resource}:${mark}:${log}:${database}` };
}

export function textOf({ gtrid, bqual }: Xid): string {
  return `${gtrid}:${bqual}`;
}

export function parseBranchId(text: string): BranchId | undefined {
  const [, transaction, resource = '', mark = '', log = '', database = ''] = BRANCH.exec(text) ?? [];
  return transaction === undefined ? undefined : { transaction, resource, mark, log, database };
}

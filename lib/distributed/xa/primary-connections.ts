import { acquireTimeoutOf } from '../../core/adapter/adapter-options';
import type { TwoPhaseConnection } from '../../core/adapter/two-phase';
import {
  type BorrowedConnection,
  type BorrowOptions,
  withBorrowedConnection,
} from '../../adapters/sql/autocommit-connection';
import type { Resource } from './resource';
import { ResourceCommands } from './resource-commands';
import { WrongServerError } from './xa-errors';

/** A connection to a resource's primary. */
export interface PrimaryConnection extends BorrowedConnection<TwoPhaseConnection> {
  readonly commands: ResourceCommands;
  /** The fingerprint of its server. */
  readonly server: string;
}

/**
 * Lends connections to each resource's primary. Apart from a branch's own connection, this is the only way to a server.
 *
 * The protocol draws conclusions from what is missing: no row means rollback, and no branch means finished. But a pool
 * can lead to a replica, or each of its connections to a different server, and there anything may be missing. So one
 * piece of work, such as a pass of recovery, is pinned to one writable server for each resource.
 */
export class PrimaryConnections {
  readonly borrowOptions: BorrowOptions;
  readonly #servers: Map<Resource, string>;

  /** A resource that is not among `known` is pinned to the first server that answers. */
  constructor(borrowOptions: BorrowOptions, known: Iterable<readonly [Resource, string]> = []) {
    this.borrowOptions = borrowOptions;
    this.#servers = new Map(known);
  }

  /** After a failure the connection is closed, since a new one may reach the right server. */
  withConnection<T>(resource: Resource, work: (primary: PrimaryConnection) => Promise<T>): Promise<T> {
    return withBorrowedConnection(resource.adapter, this.borrowOptions, async (borrowed) => {
      const commands = new ResourceCommands(
        resource,
        borrowed.connection,
        acquireTimeoutOf(resource.adapter),
      );
      try {
        if (await commands.normalize()) borrowed.discard();
        return await work({ ...borrowed, commands, server: await this.#check(commands) });
      } catch (error) {
        borrowed.discard();
        throw error;
      }
    });
  }

  async #check(commands: ResourceCommands): Promise<string> {
    const { resource } = commands;
    const { server, isReplica } = await commands.serverOf();
    if (isReplica)
      throw new WrongServerError(resource, 'is a replica, or is read-only. Point its pool at the primary.');
    if (server !== (this.#servers.get(resource) ?? server)) {
      throw new WrongServerError(
        resource,
        'led to another server than it did a moment ago. Unless it has just failed over, point its pool at ' +
          'the primary alone.',
      );
    }
    this.#servers.set(resource, server);
    return server;
  }
}

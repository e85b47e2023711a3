import {
  type AutocommitConnection,
  withAutocommitConnection,
  type BorrowOptions,
} from '../../adapters/sql/autocommit-connection';
import type { Resource } from './dialect';
import { WrongServerError } from './xa-errors';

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
  withConnection<T>(
    resource: Resource,
    work: (connection: AutocommitConnection, server: string) => Promise<T>,
  ): Promise<T> {
    return withAutocommitConnection(resource, this.borrowOptions, async (connection) => {
      try {
        return await work(connection, await this.#check(resource, connection));
      } catch (error) {
        connection.discard();
        throw error;
      }
    });
  }

  async #check(resource: Resource, { ask }: AutocommitConnection): Promise<string> {
    const { server, isReplica } = await resource.dialect.serverOf(ask);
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

import { type Visit, visit, type Visitor } from '../../adapters/sql/autocommit-connection';
import type { Resource } from './dialect';
import { WrongServerError } from './xa-errors';

/**
 * The only way to a resource's server outside a branch's own connection.
 *
 * The protocol concludes much from what is missing: no row means rollback, and no branch means finished. A pool
 * can lead to a replica, and each of its connections to another server, where anything may be missing. So one
 * piece of work, such as a pass of recovery, deals with one writable server for each resource.
 */
export class Primaries {
  readonly visitor: Visitor;
  readonly #servers: Map<Resource, string>;

  /** A resource that is not among `known` is held to the first server that answers. */
  constructor(visitor: Visitor, known: Iterable<readonly [Resource, string]> = []) {
    this.visitor = visitor;
    this.#servers = new Map(known);
  }

  /** After a failure the connection is closed, since a new one may reach the right server. */
  visit<T>(resource: Resource, work: (visit: Visit, server: string) => Promise<T>): Promise<T> {
    return visit(resource, this.visitor, async (fresh) => {
      try {
        return await work(fresh, await this.#check(resource, fresh));
      } catch (error) {
        fresh.discard();
        throw error;
      }
    });
  }

  async #check(resource: Resource, { ask }: Visit): Promise<string> {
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

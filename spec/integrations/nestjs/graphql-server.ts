import { ApolloDriver } from '@nestjs/apollo';
import { APP_INTERCEPTOR } from '@nestjs/core';
import {
  Args,
  Context,
  GraphQLModule,
  GraphQLSchemaHost,
  Mutation,
  Parent,
  Query,
  ResolveField,
  Resolver,
  Subscription,
} from '@nestjs/graphql';
import {
  RouteTransaction,
  TransactionInterceptor,
  TransactionModule,
} from '../../../lib/integrations/nestjs';
import { compile } from '../../core/decorator/compile';
import { start } from './application';
import { send } from './client';

const DECORATORS = { Args, Context, Mutation, Parent, Query, ResolveField, Subscription, RouteTransaction };

const typeDefs = `
  type Item { id: Int!, detail: String }
  type Query { item(id: Int!): Item, items: [Item] }
  type Mutation { add(id: Int!): Item, addOrFail(id: Int!): Item! }
  type Subscription { added: Item }`;

/**
 * Starts Apollo behind a global interceptor. `members` is the body of the resolver class of `Item`, which can use
 * the names in `scope`. `options` go to `GraphQLModule`.
 */
export async function serveGraphql(scope: { tm; [name: string]: unknown }, members: string, options = {}) {
  const source = `@Resolver('Item') class Items { ${members} }`;
  const { app, url } = await start({
    imports: [
      TransactionModule.forRoot({ manager: scope.tm }),
      GraphQLModule.forRoot({ driver: ApolloDriver, typeDefs, playground: false, ...options }),
    ],
    providers: [
      compile(source, { Resolver, ...DECORATORS, ...scope }, true, 'Items'),
      { provide: APP_INTERCEPTOR, useClass: TransactionInterceptor },
    ],
  });
  const post = (query: string) => send(`${url}/graphql`, { body: { query } });
  /** The data, and the path of each error. */
  const ask = async (query: string) => {
    const { data, errors = [] } = (await post(query)).body;
    return { data, failed: errors.map(({ path, message }) => path?.join('.') ?? message) };
  };
  return { post, ask, schema: app.get(GraphQLSchemaHost).schema };
}

import { applyDecorators, SetMetadata, UseInterceptors } from '@nestjs/common';
import type { TransactionOptions } from '../../core/options/options';
import { DEFAULT_OPTIONS, resolveOptions } from '../../core/options/resolve-options';
import { ROUTE_OPTIONS } from './route-metadata';
import { TransactionInterceptor } from './transaction-interceptor';

/**
 * Puts a route, or each route of a controller, behind `TransactionInterceptor` with these options. A route's
 * options are laid over its controller's. `false` opts out, also of a global interceptor.
 *
 * @throws TypeError at once, if an option is not valid.
 */
export function RouteTransaction(options?: TransactionOptions | false): ClassDecorator & MethodDecorator {
  if (options === false) return SetMetadata(ROUTE_OPTIONS, false);
  const { own } = resolveOptions(options, DEFAULT_OPTIONS, 'options of @RouteTransaction()');
  // With the metadata alone, a route whose interceptor was forgotten would autocommit.
  return applyDecorators(SetMetadata(ROUTE_OPTIONS, own), UseInterceptors(TransactionInterceptor));
}

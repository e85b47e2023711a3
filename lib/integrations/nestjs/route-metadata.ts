/** Reads a route's metadata. This is the only module that knows how Nest stores its own. */
import type { ExecutionContext } from '@nestjs/common';
import { RESPONSE_PASSTHROUGH_METADATA, ROUTE_ARGS_METADATA, SSE_METADATA } from '@nestjs/common/constants';
import { RouteParamtypes } from '@nestjs/common/enums/route-paramtypes.enum';
import type { ResolvedOptions } from '../../core/options/options';

export const ROUTE_OPTIONS = 'rxjs-transactional:route';

/** What `@RouteTransaction()` stores. */
type RouteOptions = Partial<ResolvedOptions> | false;

/** The method's options laid over its controller's, or `false` if the nearer of the two opts out. */
export function optionsOf(context: ExecutionContext): RouteOptions {
  const outer = Reflect.getMetadata(ROUTE_OPTIONS, context.getClass()) as RouteOptions | undefined;
  const inner = Reflect.getMetadata(ROUTE_OPTIONS, context.getHandler()) as RouteOptions | undefined;
  if ((inner ?? outer) === false) return false;
  return { name: `${context.getClass().name}.${methodOf(context)}`, ...outer, ...inner };
}

/** The decorator, if any, with which an HTTP route answers before its result is known. */
export function earlyResponseDecoratorOf(context: ExecutionContext): string | undefined {
  if (Reflect.getMetadata(SSE_METADATA, context.getHandler())) return '@Sse()';
  const controller = context.getClass();
  const method = methodOf(context);
  if (Reflect.getMetadata(RESPONSE_PASSTHROUGH_METADATA, controller, method)) return undefined;
  const parameters = Reflect.getMetadata(ROUTE_ARGS_METADATA, controller, method) as object | undefined;
  for (const key of Object.keys(parameters ?? {})) {
    if (key.startsWith(`${RouteParamtypes.RESPONSE}:`)) return '@Res()';
    if (key.startsWith(`${RouteParamtypes.NEXT}:`)) return '@Next()';
  }
  return undefined;
}

/** A decorator that wraps a method often leaves it with another name than its key. */
function methodOf(context: ExecutionContext): string {
  const handler = context.getHandler();
  let owner = context.getClass().prototype as object | null;
  for (; owner; owner = Reflect.getPrototypeOf(owner)) {
    const holds = (key: string): boolean => Object.getOwnPropertyDescriptor(owner, key)?.value === handler;
    const key = holds(handler.name) ? handler.name : Object.getOwnPropertyNames(owner).find(holds);
    if (key !== undefined) return key;
  }
  return handler.name;
}

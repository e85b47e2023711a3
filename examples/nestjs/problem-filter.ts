import { STATUS_CODES } from 'node:http';
import { type ArgumentsHost, Catch, type ExceptionFilter, HttpException } from '@nestjs/common';
import type { Response } from 'express';
import { Problem, toProblem } from '../http/problems';

/** Nest's own filter would answer an unknown outcome with a plain 500, and log a driver's error whole. */
@Catch()
export class ProblemFilter implements ExceptionFilter {
  catch(error: unknown, host: ArgumentsHost): void {
    const problem = refusalOf(error) ?? toProblem(error);
    const response = host.switchToHttp().getResponse<Response>();
    if (!response.headersSent) response.status(problem.status).json(problem);
  }
}

/** What Nest, its body parser and the interceptor raise: an unknown route, a bad body, a client that left. */
function refusalOf(error: unknown): Problem | undefined {
  const { statusCode } = Object(error) as { statusCode?: number };
  const status = error instanceof HttpException ? error.getStatus() : statusCode;
  if (status === undefined || status >= 500) return undefined;
  return new Problem(
    status,
    status === 404 ? 'NOT_FOUND' : 'INVALID',
    `${STATUS_CODES[status] ?? 'Refused'}.`,
  );
}

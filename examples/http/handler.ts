import type { IncomingMessage, RequestListener } from 'node:http';
import { catchError, concatMap, defer, EMPTY, from, map, type Observable, of } from 'rxjs';
import {
  CommitOutcomeUnknownError,
  type ReactiveTransactionManager,
  transactional,
} from 'rxjs-transactional';
import { disconnectSignal } from './disconnect-signal';
import { parseAccountId, parseTransfer } from './input';
import type { Ledger } from './ledger';
import { Problem, toProblem } from './problems';
import { readJson } from './read-json';

interface Reply {
  readonly status: number;
  readonly body: object;
}

export function createHandler(ledger: Ledger, tm: ReactiveTransactionManager): RequestListener {
  function route(request: IncomingMessage, signal: AbortSignal): Observable<Reply> {
    const [path = ''] = (request.url ?? '').split('?');
    if (request.method === 'POST' && path === '/transfers') {
      // The body is read outside the transaction, so a slow client holds no lock and a retry can use it again.
      return from(readJson(request)).pipe(
        map(parseTransfer),
        concatMap((transfer) => ledger.transfer(transfer).pipe(transactional(tm, { signal, retry: 3 }))),
        map((body) => ({ status: 201, body })),
      );
    }
    const id = /^\/accounts\/([^/]+)$/.exec(path)?.[1];
    if (request.method === 'GET' && id) {
      return ledger.account(parseAccountId(id)).pipe(
        transactional(tm, { signal, readOnly: true }),
        map((body) => ({ status: 200, body })),
      );
    }
    throw new Problem(404, 'NOT_FOUND', 'There is no such route.');
  }

  return (request, response) => {
    const signal = disconnectSignal(request);
    defer(() => route(request, signal))
      .pipe(
        catchError((error: unknown) => {
          // With the client gone, only a doubt is worth a line in the log.
          if (request.socket.destroyed && !(error instanceof CommitOutcomeUnknownError)) return EMPTY;
          const problem = toProblem(error);
          return of({ status: problem.status, body: problem });
        }),
      )
      .subscribe(({ status, body }) => {
        response.writeHead(status, { 'content-type': 'application/json' }).end(JSON.stringify(body));
      });
  };
}

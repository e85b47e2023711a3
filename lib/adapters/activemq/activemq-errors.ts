import { markAs } from '../../core/classification/classification';
import { TransactionError } from '../../core/errors';

/** ActiveMQ refused a login, a consumer or a message, or would have. `cause` has the broker's own words. */
export class BrokerRefusedError extends TransactionError {
  override readonly name = 'BrokerRefusedError';
  readonly code = 'BROKER_REFUSED';
  /** The Java class of the broker's exception, such as `'java.lang.SecurityException'`. */
  readonly exceptionClass: string | undefined;

  constructor(message: string, details: { exceptionClass?: string | undefined; cause?: unknown } = {}) {
    super(message, details);
    this.exceptionClass = details.exceptionClass;
  }
}

/** A connection to ActiveMQ could not be opened, or was lost. */
export class BrokerConnectionError extends TransactionError {
  override readonly name = 'BrokerConnectionError';
  readonly code = 'BROKER_CONNECTION';
  /** Another try would fare the same: the certificate is not trusted, or the adapter is closed. */
  readonly isPermanent: boolean;

  constructor(message: string, details: { isPermanent?: boolean; cause?: unknown } = {}) {
    super(message, details);
    this.isPermanent = details.isPermanent ?? false;
    if (!this.isPermanent) markAs('connection-lost', this);
  }
}

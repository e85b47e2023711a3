import { TransactionError } from '../../../core/errors';

/** What came from the broker is not OpenWire, is larger than `maxFrameSize`, or is a kind of message that is not read. */
export class WireFormatError extends TransactionError {
  override readonly name = 'WireFormatError';
  readonly code = 'WIRE_FORMAT';
}

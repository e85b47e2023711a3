export { Inbox, type InboxOptions } from './inbox';
export type { OutboxBacklog } from './measure-backlog';
export type { NewMessage, OutboxMessage, ParkedMessage } from './message';
export { Outbox, type OutboxOptions } from './outbox';
export { MessageParkedError, OutboxConfigurationError } from './outbox-errors';
export type { RelayOptions } from './relay-options';

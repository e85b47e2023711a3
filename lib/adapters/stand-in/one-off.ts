/**
 * A key in the options of `execute()` on MySQL's `db.pool`, for a statement that must not stay prepared. mysql2 keeps
 * up to 16,000 for each connection, which is about what the server allows for all of them together.
 */
export const IS_ONE_OFF: unique symbol = Symbol('isOneOff');

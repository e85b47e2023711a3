/**
 * Java's modified UTF-8. It encodes each UTF-16 unit by itself, so an emoji takes six bytes, and it gives NUL two
 * bytes. Every JavaScript string survives it, lone surrogates included.
 */
import { isUtf8 } from 'node:buffer';
import { WireFormatError } from './wire-format-error';

/** The only units on which it differs from UTF-8, whose native code is many times faster. */
const SPECIAL = /[\0\uD800-\uDFFF]/;

export function modifiedUtf8Length(text: string): number {
  if (!SPECIAL.test(text)) return Buffer.byteLength(text);
  let length = 0;
  for (let index = 0; index < text.length; index++) {
    const unit = text.charCodeAt(index);
    length += unit > 0x7ff ? 3 : unit > 0x7f || unit === 0 ? 2 : 1;
  }
  return length;
}

/** `target` must have room for `modifiedUtf8Length(text)` bytes from `offset`. */
export function writeModifiedUtf8(text: string, target: Buffer, offset: number): void {
  if (!SPECIAL.test(text)) {
    target.write(text, offset, Buffer.byteLength(text));
    return;
  }
  let at = offset;
  for (let index = 0; index < text.length; index++) {
    const unit = text.charCodeAt(index);
    if (unit > 0 && unit <= 0x7f) {
      target[at++] = unit;
      continue;
    }
    if (unit > 0x7ff) {
      target[at++] = 0xe0 | (unit >> 12);
      target[at++] = 0x80 | ((unit >> 6) & 0x3f);
    } else {
      target[at++] = 0xc0 | (unit >> 6);
    }
    target[at++] = 0x80 | (unit & 0x3f);
  }
}

/** Also reads the four-byte sequences of standard UTF-8, which other clients write. */
export function readModifiedUtf8(bytes: Buffer): string {
  if (isUtf8(bytes)) return bytes.toString();
  const units = Buffer.allocUnsafe(bytes.length * 2);
  let end = 0;
  let at = 0;
  while (at < bytes.length) {
    const lead = bytes.readUInt8(at++);
    if ((lead >= 0x80 && lead < 0xc0) || lead > 0xf4) throw notText();
    const following = lead >= 0xf0 ? 3 : lead >= 0xe0 ? 2 : lead >= 0xc0 ? 1 : 0;
    let point = following === 0 ? lead : lead & (0x3f >> following);
    for (let count = 0; count < following; count++) {
      const next = bytes[at++] ?? 0;
      if ((next & 0xc0) !== 0x80) throw notText();
      point = (point << 6) | (next & 0x3f);
    }
    if (point > 0x10ffff) throw notText();
    if (point > 0xffff) {
      end = units.writeUInt16LE(0xd800 + ((point - 0x10000) >> 10), end);
      point = 0xdc00 + (point & 0x3ff);
    }
    end = units.writeUInt16LE(point, end);
  }
  return units.toString('utf16le', 0, end);
}

function notText(): WireFormatError {
  return new WireFormatError('Malformed OpenWire data: a string is not valid UTF-8.');
}

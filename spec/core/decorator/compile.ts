import 'reflect-metadata';
import { concat, from, NEVER } from 'rxjs';
import ts from 'typescript';
import { currentTransaction, Transactional, transactional } from '../../../lib';
import { boom, boom$, value } from '../../support/observe';

/** For each style of decorators, its `experimentalDecorators`. */
export const STYLES = { standard: false, legacy: true };

const GIVEN = { Transactional, currentTransaction, transactional, boom, boom$, value, concat, NEVER, from };

/** Compiles `source` as a user's project would, with the names in `scope`, and evaluates `result` after it. */
export function compile(source: string, scope: object, experimentalDecorators: boolean, result: string) {
  const compilerOptions = { target: ts.ScriptTarget.ES2022, experimentalDecorators };
  const { outputText } = ts.transpileModule(source, { compilerOptions });
  const names = { ...GIVEN, ...scope };
  return new Function(...Object.keys(names), `${outputText}; return ${result};`)(...Object.values(names));
}

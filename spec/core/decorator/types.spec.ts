import { expect } from 'chai';
import ts from 'typescript';
import { STYLES } from './compile';

const FILE = `${__dirname}/user.ts`;
const SOURCE = `
  import { Transactional } from '../../../dist';
  @Transactional('db') export class Service<T> {
    private constructor(readonly item: T) {}
    @Transactional((self: Service<T>) => self.item as never) async generic<U>(given: U) { return given; }
    @Transactional('db') async withThis(this: Service<T>, ...rest: string[]) { return rest; }
    @Transactional('db') static async make() {}
    // @ts-expect-error
    @Transactional('db') field = () => 1;
  }
  @Transactional('db') export abstract class Base { protected constructor() {} }
  export const both: ClassDecorator & MethodDecorator = Transactional('db');`;

describe('the type of @Transactional', () => {
  for (const [style, experimentalDecorators] of Object.entries(STYLES)) {
    it(`fits any class and any method, and no field, under ${style} decorators`, () => {
      const options = {
        strict: true,
        skipLibCheck: true,
        target: ts.ScriptTarget.ES2022,
        module: ts.ModuleKind.Node20,
        experimentalDecorators,
      };
      const host = ts.createCompilerHost(options);
      host.readFile = (file) => (file === FILE ? SOURCE : ts.sys.readFile(file));
      const program = ts.createProgram([FILE], options, host);
      const faults = program.getSemanticDiagnostics(program.getSourceFile(FILE));
      expect(faults.map(({ messageText }) => ts.flattenDiagnosticMessageText(messageText, '\n'))).to.eql([]);
    }).timeout(60_000);
  }
});

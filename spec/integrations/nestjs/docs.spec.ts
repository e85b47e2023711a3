import fs from 'node:fs';
import path from 'node:path';
import { expect } from 'chai';

const FOLDERS = ['nestjs-typeorm/src', 'nestjs-typeorm/test', 'nestjs-prisma/src'];

const read = (file: string) => fs.readFileSync(file, 'utf8');
const lines = (code: string) => code.split('\n').map((line) => line.trim());

describe('docs/nestjs.md', () => {
  it('quotes code that is tested: the examples, and the loader of these specs', () => {
    const examples = FOLDERS.map((folder) => path.join('examples', folder))
      .flatMap((folder) => fs.readdirSync(folder).map((name) => path.join(folder, name)))
      .filter((file) => file.endsWith('.ts'))
      .map(read);
    const loader = read(path.join(__dirname, 'loader.ts')).replace('../../../lib', 'rxjs-transactional');
    const quoted = [...read('docs/nestjs.md').matchAll(/^```typescript\n(.*?)^```/gms)];
    expect(quoted).not.to.eql([]);
    expect([...examples, loader].flatMap(lines)).to.include.members(
      quoted.flatMap(([, code]) => lines(code)),
    );
  });
});

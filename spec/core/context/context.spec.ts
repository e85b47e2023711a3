import { expect } from 'chai';
import { Context, currentContext, runIn } from '../../../lib/core/context/context';

describe('Context', () => {
  const colour = { fallback: 'none' };
  const size = { fallback: 0 };

  it('leaves the original unchanged when a value is added or replaced', () => {
    const red = Context.EMPTY.with(colour, 'red').with(size, 2);
    const blue = red.with(colour, 'blue');
    expect([Context.EMPTY.get(colour), red.get(colour), blue.get(colour)]).to.eql(['none', 'red', 'blue']);
    expect(blue.get(size)).to.equal(2);
  });

  it('follows an async function without reaching its caller', async () => {
    const red = Context.EMPTY.with(colour, 'red');
    const inside = runIn(red, async () => {
      await new Promise(setImmediate);
      return currentContext();
    });
    expect(currentContext()).to.equal(Context.EMPTY);
    expect(await inside).to.equal(red);
  });
});

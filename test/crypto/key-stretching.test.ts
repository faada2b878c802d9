import { expect, test, vi } from 'vitest';
import { stretchKey } from '../../src/crypto/key-stretching.js';
import { OpensslSha256 } from '../../src/host/sha256.js';

test('OpenSSL stretches a key, and the result is the same if it fails its trial', () => {
  const [initial, salt] = [Buffer.alloc(32, 'initial'), Buffer.alloc(16, 'salt')];
  const [block, expected] = [Buffer.alloc(32), stretchKey(initial, salt)];
  new OpensslSha256(block).hashInPlace();
  expect(block.toString('hex')).toMatch(/^66687aadf862bd77/);
  const broken = vi.spyOn(OpensslSha256.prototype, 'hashInPlace').mockImplementation(() => {});
  expect(stretchKey(initial, salt)).toEqual(expected);
  expect(broken).toHaveBeenCalledOnce();
  broken.mockRestore();
});

import { expect, test } from 'vitest';
import { put } from './formats/vmdk/images.js';
import { tempFolder } from './support/files.js';
import { run } from './support/run.js';

test("a run's last lines say what was skipped and why, and count a file that broke", () => {
  const one = (status, fullName) => ({ status, fullName });
  const report = {
    ...{ numPassedTests: 1, numFailedTests: 0, numPendingTests: 2 },
    testResults: [
      {
        name: 'a.test.ts',
        assertionResults: [
          one('passed', 'x (needs root)'),
          one('skipped', 'y (4 KiB) (needs the corpus)'),
        ],
      },
      { name: 'b.test.ts', status: 'failed', assertionResults: [one('skipped', 'z')] },
    ],
  };
  const path = put(tempFolder(), 'report.json', JSON.stringify(report));
  expect(run(process.execPath, ['scripts/test-summary.js', path]).split('\n')).toEqual([
    'Skipped 1 (needs the corpus): a.test.ts',
    'Skipped 1 (no reason is stated): b.test.ts',
    expect.stringContaining('docs/contributing.md'),
    '1 passed, 1 failed, 2 skipped',
    '',
  ]);
});

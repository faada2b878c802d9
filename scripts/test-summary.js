// Prints the last lines of a test run from vitest's JSON report: what was skipped and why, and the counts.
import { readFileSync } from 'node:fs';
import { relative } from 'node:path';

const report = JSON.parse(readFileSync(process.argv[2], 'utf8'));

/** A test that may be skipped says in its title, or in that of its group, what it needs. */
const reasonOf = ({ fullName }) =>
  [...fullName.matchAll(/\(([^()]*\bneeds?\b[^()]*)\)/g)].map(([, reason]) => reason).join('; ') ||
  'no reason is stated';

const skipped = new Map();
for (const { name, assertionResults } of report.testResults) {
  for (const test of assertionResults.filter(
    ({ status }) => !['passed', 'failed'].includes(status),
  )) {
    const reason = reasonOf(test);
    skipped.set(reason, [...(skipped.get(reason) ?? []), relative('.', name)]);
  }
}
for (const [reason, files] of skipped)
  console.log(`Skipped ${files.length} (${reason}): ${[...new Set(files)].sort().join(', ')}`);
if ([...skipped.keys()].some((reason) => reason.includes('corpus')))
  console.log('The corpus of real images is not in a clone. See docs/contributing.md.');

const broken = report.testResults.filter(
  ({ status, assertionResults }) =>
    status === 'failed' && !assertionResults.some((test) => test.status === 'failed'),
);
console.log(
  `${report.numPassedTests} passed, ${report.numFailedTests + broken.length} failed, ${report.numPendingTests} skipped`,
);

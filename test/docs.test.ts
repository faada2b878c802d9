import * as fs from 'node:fs';
import { dirname, join, relative } from 'node:path';
import { describe, expect, test } from 'vitest';
import { COMMANDS } from '../src/cli/commands/index.js';
import { filesUnder } from './support/files.js';
import { ROOT } from './support/mounts.js';

const PAGES = [join(ROOT, 'README.md'), ...filesUnder(join(ROOT, 'docs'))].map((path) =>
  relative(ROOT, path),
);
const textOf = (page) => fs.readFileSync(join(ROOT, page), 'utf8');
const proseOf = (page) => textOf(page).replace(/```[^]*?```/g, '');
const matchesIn = (text, pattern) => [...text.matchAll(pattern)].map(([, match]) => match);

const FORMAT_OUTLINE = [
  'What opens',
  'What is refused',
  'Parents',
  'Writing',
  'Creating',
  'Checking and repairing',
  'Resizing',
  'Limits',
  'How it is tested',
];

describe.each(PAGES)('%s', (page) => {
  test('links only to pages, headings and files that exist', () => {
    const anchorsOf = (target) =>
      matchesIn(proseOf(target), /^#+ (.*)/gm).map((title) =>
        title
          .toLowerCase()
          .replace(/[^\w -]/g, '')
          .replaceAll(' ', '-'),
      );
    const isBroken = (link) => {
      const [path, anchor] = link.split('#');
      const target = path ? join(dirname(page), path) : page;
      return !fs.existsSync(join(ROOT, target)) || (anchor && !anchorsOf(target).includes(anchor));
    };
    const links = matchesIn(proseOf(page), /\]\((?!https?:)([^)]+)\)/g);
    const own = proseOf(page).replace(/^.*github\.com.*$/gm, '');
    const files = matchesIn(own, /`((?:test|scripts)\/[\w/.-]+)`/g).filter(
      (path) => !path.includes('NAME'),
    );
    expect([
      ...links.filter(isBroken),
      ...files.filter((path) => !fs.existsSync(join(ROOT, path))),
    ]).toEqual([]);
  });

  test("uses the field's own words, and tables that fit a screen", () => {
    const prose = proseOf(page).replace(/`[^`]*`/g, '');
    expect(matchesIn(prose, /\b(folders?|mend(?:s|ed)?|judge[sd]?|barriers?)\b/gi)).toEqual([]);
    expect(matchesIn(proseOf(page), /^(\|.{130,})$/gm)).toEqual([]);
  });
});

test.each(PAGES.filter((page) => /^docs\/formats\/(?!not-read)/.test(page)))(
  '%s follows the outline of the format pages',
  (page) => {
    const headings = matchesIn(proseOf(page), /^## (.*)/gm);
    expect(headings).toEqual(FORMAT_OUTLINE.filter((title) => headings.includes(title)));
    expect(headings).toEqual(expect.arrayContaining(['What opens', 'Limits', 'How it is tested']));
  },
);

test('the manual explains every option', () => {
  const manual = textOf('docs/commands.md') + textOf('docs/guests.md');
  const options = new Set(COMMANDS.flatMap((command) => Object.keys(command.options)));
  expect([...options].filter((name) => !new RegExp(`-${name}\\b`).test(manual))).toEqual([]);
});

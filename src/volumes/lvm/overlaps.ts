import { ImgmountError } from '../../errors.js';
import { groupBy } from '../shared/group-by.js';
import { areasOf } from './logical-volume.js';
import type { Metadata } from './metadata.js';
import { attempt } from './problems.js';
import type { Section } from './text.js';

/** A run of extents on a physical volume, and the logical volume that says it is its own. */
interface Claim {
  readonly owner: string;
  readonly physical: string;
  readonly start: number;
  readonly end: number;
}

/** For each logical volume that shares an extent, another that has it. Hidden ones count too. */
export function findOverlaps({ logical, physical }: Metadata): Map<string, string> {
  const claims = [...logical.values()]
    .flatMap((entry) => entry.sections().flatMap((fields) => claimsOf(entry.name, fields)))
    .filter((claim) => physical.has(claim.physical))
    .sort((a, b) => a.start - b.start);
  const rivals = new Map<string, string>();
  for (const [first, ...rest] of groupBy(claims, (claim) => claim.physical)) {
    let furthest = first;
    for (const claim of rest) {
      if (claim.start < furthest.end)
        rivals.set(claim.owner, furthest.owner).set(furthest.owner, claim.owner);
      if (claim.end > furthest.end) furthest = claim;
    }
  }
  return rivals;
}

function claimsOf(owner: string, fields: Section): Claim[] {
  const kind = fields.has('mirrors') ? 'mirror' : 'stripe';
  if (!fields.has(`${kind}s`)) return [];
  const claims = attempt(() => {
    const areas = areasOf(fields, kind);
    const count = fields.count('extent_count') / (kind === 'stripe' ? areas.length : 1);
    return areas.map(({ name, extent }) => ({
      owner,
      physical: name,
      start: extent,
      end: extent + count,
    }));
  });
  return claims instanceof ImgmountError ? [] : claims;
}

//! Models on the Hugging Face hub, in the cache that Python's client uses too.

use std::env;
use std::fs;
use std::path::{Path, PathBuf};
use std::time::Duration;

use hf_hub::api::RepoInfo;
use hf_hub::api::sync::{Api, ApiBuilder};
use hf_hub::{Cache, Repo, RepoType};

use crate::folder::{self, CONFIG, shards};
use crate::settings::Settings;
use crate::{Context, Result, gguf};

/// How long the hub may take to list a repository before the cache is used instead.
const LISTING_TIMEOUT: Duration = Duration::from_secs(15);

pub fn fetch(name: &str, progress: bool) -> Result<PathBuf> {
    let wanted = Wanted::parse(name)?;
    let (cache, api) = client(progress)?;
    let listing = match variable("HF_HUB_OFFLINE").as_deref() {
        None | Some("0" | "false" | "False") => list(&api, wanted.repo(wanted.revision)),
        Some(_) => None.context("HF_HUB_OFFLINE is set"),
    };
    let listing = match listing {
        Ok(listing) => listing,
        Err(cause) => {
            let cached =
                wanted.cached(&cache).context(format_args!("{cause}; it is not cached"))?;
            tracing::warn!("using the cached copy of {}: {cause}", wanted.id);
            return Ok(cached);
        }
    };

    // Every file comes from one commit, and the revision points to it only when all are there.
    let pinned = wanted.repo(&listing.sha);
    let folder = cache.repo(pinned.clone()).pointer_path(&listing.sha);
    let _lock = super::lock(&cache.path().join(pinned.folder_name()))?;
    let names: Vec<_> = listing.siblings.into_iter().map(|file| file.rfilename).collect();
    let remote = api.repo(pinned);
    let get = |name: &str| {
        if !names.iter().any(|listed| listed == name) || !name.split('/').all(is_plain) {
            refuse!("{name} is missing from the repository");
        }
        let path = folder.join(name);
        if !path.exists() {
            remote.download(name).context(format_args!("cannot download {name}"))?;
        }
        Ok(path)
    };
    let gguf = wanted.file.map_or_else(|| folder::only_gguf(&names), |file| Ok(Some(file)))?;
    if let Some(name) = gguf {
        gguf::part_names(name).iter().try_for_each(|part| get(part).map(drop))?;
    } else {
        // An unsupported model is refused before its weights are fetched.
        folder::describe(&Settings::read(&get(CONFIG)?)?)?;
        let side_files = folder::side_files(&names).into_iter();
        let weights = shards::weight_files(&get(shards::entry_point(&names)?)?)?;
        side_files.chain(weights).try_for_each(|name| get(&name).map(drop))?;
    }
    let revision = cache.repo(wanted.repo(wanted.revision));
    revision.create_ref(&listing.sha).context("cannot write to the cache")?;
    Ok(within(&folder, gguf))
}

/// `owner/name[@revision][/file.gguf]`.
struct Wanted<'a> {
    id: String,
    revision: &'a str,
    file: Option<&'a str>,
}

impl<'a> Wanted<'a> {
    fn parse(text: &'a str) -> Result<Self> {
        let mut parts = text.splitn(3, '/');
        let (owner, name) = (parts.next().unwrap_or_default(), parts.next().unwrap_or_default());
        let (name, revision) = name.split_once('@').unwrap_or((name, "main"));
        let file = parts.next();
        let gguf = file.is_none_or(|file| file.ends_with(".gguf"));
        if !(gguf && [owner, name, revision].into_iter().all(is_plain)) {
            refuse!("write it as hf:owner/name, which may go on with @revision and /file.gguf");
        }
        Ok(Self { id: format!("{owner}/{name}"), revision, file })
    }

    fn repo(&self, revision: &str) -> Repo {
        Repo::with_revision(self.id.clone(), RepoType::Model, revision.to_owned())
    }

    fn cached(&self, cache: &Cache) -> Option<PathBuf> {
        let repo = self.repo(self.revision);
        let reference = cache.path().join(repo.folder_name()).join("refs").join(self.revision);
        let commit = fs::read_to_string(reference).unwrap_or_else(|_| self.revision.to_owned());
        let path = within(&cache.repo(repo).pointer_path(commit.trim()), self.file);
        path.exists().then_some(path)
    }
}

fn client(progress: bool) -> Result<(Cache, Api)> {
    let usual = || {
        let caches = variable("XDG_CACHE_HOME").map(PathBuf::from);
        Some(caches.or_else(|| Some(dirs::home_dir()?.join(".cache")))?.join("huggingface"))
    };
    let home = variable("HF_HOME").map(PathBuf::from).or_else(usual);
    let home = Cache::new(home.context("there is no cache folder; set HF_HOME")?.join("hub"));
    let token = variable("HF_TOKEN").or_else(|| home.token());
    let cache = variable("HF_HUB_CACHE").map_or(home, |path| Cache::new(path.into()));
    let mut builder = ApiBuilder::from_cache(cache.clone());
    if let Some(endpoint) = variable("HF_ENDPOINT") {
        builder = builder.with_endpoint(endpoint.trim_end_matches('/').to_owned());
    }
    let api = builder.with_token(token).with_progress(progress).with_retries(3).build();
    Ok((cache, api.context("cannot start the hub's client")?))
}

fn list(api: &Api, repo: Repo) -> Result<RepoInfo> {
    let request = api.repo(repo).info_request().config().http_status_as_error(false);
    let response = request.timeout_global(Some(LISTING_TIMEOUT)).build().call();
    let mut response = response.context("cannot reach the hub")?;
    match response.status().as_u16() {
        200 => {}
        status @ (401 | 403 | 404) => refuse!(
            "the hub has no such model, or it is private and HF_TOKEN does not open it \
             (status {status})"
        ),
        status => refuse!("the hub answered with status {status}"),
    }
    let listing: RepoInfo = response.body_mut().read_json().context("the hub's listing")?;
    if !is_plain(&listing.sha) {
        refuse!("the hub's listing names no commit");
    }
    Ok(listing)
}

fn within(folder: &Path, file: Option<&str>) -> PathBuf {
    file.map_or_else(|| folder.to_owned(), |file| folder.join(file))
}

/// Whether a name is safe as one part of a path and of a URL.
fn is_plain(name: &str) -> bool {
    let plain = |c: char| c.is_ascii_alphanumeric() || "-_.+".contains(c);
    !name.trim_matches('.').is_empty() && name.chars().all(plain)
}

fn variable(name: &str) -> Option<String> {
    env::var(name).ok().map(|value| value.trim().to_owned()).filter(|value| !value.is_empty())
}
